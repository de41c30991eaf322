import numpy as np
import pytest
import xarray as xr

import conetomo
from conetomo import InputError


def changed(data, name, place, value):
    values = data[name].values.copy()
    values[place] = value
    return data.assign_coords({name: (data[name].dims, values, data[name].attrs)})


def with_angles(data, values, **attrs):
    return data.assign_coords(angle=("angle", values, attrs))


DEFECTS = {
    "no data variable 'cone'.* it has 'counts'": lambda d: d.rename(cone="counts"),
    "'vertex_position.* is missing.*Is it 'vertex_pos'": lambda d: d.rename(
        vertex_position="vertex_pos"
    ),
    "'axis_direction.* is missing": lambda d: d.drop_vars("axis_direction"),
    "'angle.* is missing": lambda d: d.drop_vars("angle"),
    "'k' is missing": lambda d: d.drop_attrs(),
    "'k' is -1": lambda d: d.assign_attrs(k=-1),
    "'k' is 0.5": lambda d: d.assign_attrs(k=0.5),
    "'k' is 'one'": lambda d: d.assign_attrs(k="one"),
    "limit is k = ": lambda d: d.assign_attrs(k=1000),
    r"\(point: 5, component: 2\), but it needs \(vertex: 128": lambda d: d.assign_coords(
        vertex_position=(("point", "component"), np.ones((5, 2)))
    ),
    "'cone' has the dimensions": lambda d: d.isel(angle=0),
    "'axis' of 'cone' is empty": lambda d: d.isel(axis=slice(0)),
    "has 1 components": lambda d: d.isel(component=[0]),
    "zero length at index 3": lambda d: changed(d, "axis_direction", 3, 0),
    "infinity at vertex 5": lambda d: changed(d, "vertex_position", (5, 1), np.inf),
    "NaN at angle 2": lambda d: changed(d, "angle", 2, np.nan),
    "out of range.*'deg'": lambda d: with_angles(d, np.degrees(d["angle"].values)),
    "from -1.* out of range": lambda d: changed(d, "angle", 0, -1),
    "'grad'; use 'rad' or 'deg'": lambda d: with_angles(d, d["angle"].values, units="grad"),
    "needs them from 0° to 90°": lambda d: d.isel(angle=slice(15)),
    "complex": lambda d: d.assign(cone=d["cone"] * 1j),
    "3 distinct vertices": lambda d: d.isel(vertex=[0, 1, 2, 2, 2, 2]),
    "'axis_weight' must not be negative": lambda d: d.assign_coords(
        axis_weight=("axis", -np.ones(120))
    ),
    "Upgrade conetomo": lambda d: d.assign_attrs(conetomo_format=2),
}


@pytest.mark.parametrize(("message", "spoil"), DEFECTS.items(), ids=range(len(DEFECTS)))
def test_defects_are_named_before_anything_is_computed(flat, message, spoil):
    with pytest.raises(InputError, match=message):
        conetomo.reconstruct(spoil(flat))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size"),
        ({"size": 2.5}, "size"),
        ({"size": (4, 4, 4)}, "2D"),
        ({"bounds": (1, -1)}, "bounds"),
        ({"bounds": (0, np.inf)}, "bounds"),
        ({"method": "radom"}, "Did you mean 'radon'"),
        ({"smoothing": -1}, "smoothing"),
        ({"smoothing": "much"}, "smoothing"),
        ({"iterations": 3}, "not iterative"),
    ],
)
def test_bad_options(flat, options, message):
    with pytest.raises(InputError, match=message):
        conetomo.reconstruct(flat, **options)


@pytest.mark.parametrize("k", [0, 1])
def test_infinity_is_refused_even_where_it_has_no_weight(flat, k):
    flat["cone"].values[3, 4, 0] = -np.inf
    with pytest.raises(InputError, match="infinity"):
        conetomo.reconstruct(flat.assign_attrs(k=k)).compute()


def test_data_that_are_all_nan_are_refused(flat):
    with pytest.raises(InputError, match="Too much of the data is NaN"):
        conetomo.reconstruct(flat.assign(cone=flat["cone"] * np.nan)).compute()


def radon(values, offsets):
    coords = {"axis_direction": (("axis", "component"), np.eye(2)), "offset": offsets}
    return xr.Dataset({"radon": (("axis", "offset"), np.full((2, len(offsets)), values))}, coords)


def test_bad_radon_data():
    with pytest.raises(InputError, match="through zero"):
        conetomo.reconstruct(radon(1.0, np.arange(20.0)))
    with pytest.warns(conetomo.DataWarning, match="45° from any axis"):
        image = conetomo.reconstruct(radon(np.inf, np.arange(20.0) - 10))
    with pytest.raises(InputError, match="infinity"):
        image.compute()


def test_paths_that_are_no_stores(tmp_path):
    (tmp_path / "broken.zarr").mkdir()
    (tmp_path / "broken.zarr" / "zarr.json").write_text("{ not json")
    for name, message in [
        ("none", "does not exist"),
        (".", "not a Zarr"),
        ("broken.zarr", "cannot be opened"),
    ]:
        with pytest.raises(InputError, match=message):
            conetomo.open(tmp_path / name)


def test_data_and_images_are_not_mixed_up(flat):
    with pytest.raises(InputError, match="image already"):
        conetomo.reconstruct(conetomo.reconstruct(flat))
    with pytest.raises(InputError, match="cone data, not an image"):
        conetomo.plot(flat)
