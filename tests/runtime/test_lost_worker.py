"""What a cluster computes again when it loses a worker."""

import os
import time
from collections import Counter

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import conetomo

pytestmark = pytest.mark.system


def test_only_the_task_that_was_running_is_done_again(flat, tmp_path):
    log = tmp_path / "log"

    def block(values, block_id=None):
        with log.open("a") as file:
            print(block_id[0], file=file)
        if len(log.read_text().split()) == 4:
            time.sleep(3)  # for the news of the first three to reach the client
            os._exit(1)
        return values

    values = flat["cone"].values
    blocks = da.from_array(values, (-(-len(values) // 6), -1, -1))
    lazy = flat.copy(data={"cone": blocks.map_blocks(block, meta=blocks._meta)})
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, Client(cluster):
        conetomo.save(lazy, tmp_path / "out.zarr")
    started = log.read_text().split()
    assert Counter(started) == Counter([*"012345", started[3]])
    np.testing.assert_array_equal(conetomo.open(tmp_path / "out.zarr")["cone"], values)
