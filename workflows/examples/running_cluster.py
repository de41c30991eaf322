"""Reconstruct on a cluster that is already running. Usage: running_cluster.py ADDRESS IN OUT

cluster/loopback.sh starts one at tcp://127.0.0.1:8786.
"""

import sys

from distributed import Client

import conetomo

address, data, output = sys.argv[1:]
with Client(address), conetomo.report() as seconds:
    plan = conetomo.reconstruct(data, output=output, dry_run=True)
    print(f"{plan['tasks']} tasks on {plan['workers']} workers")
    # If this is stopped, the same call goes on with it.
    conetomo.reconstruct(data, output=output)
print(", ".join(f"{stage} {spent:.1f} s" for stage, spent in seconds.items()))
