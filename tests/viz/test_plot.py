import numpy as np
import pytest
import xarray as xr

import conetomo


@pytest.fixture
def image():
    """A block at x = 12, y = −3, z = 0.5, on a grid with three different sizes."""
    coords = {"z": np.arange(11) / 10, "y": np.arange(-5.0, 4), "x": np.arange(0.0, 20, 2)}
    image = xr.DataArray(np.zeros((11, 9, 10)), coords, name="image")
    image[4:7, 1:4, 5:8] = 1
    image["x"].attrs["units"] = "$m^$"  # not valid as Matplotlib's mathematics
    return image


def test_sections_pass_through_the_feature(image, tmp_path):
    figure = conetomo.plot(image, tmp_path / "image.png")
    assert (tmp_path / "image.png").read_bytes().startswith(b"\x89PNG")
    xy, xz, yz, along_x, _, along_z, colour_bar = figure.axes
    np.testing.assert_array_equal(xy.images[0].get_array(), image.sel(z=0.5))
    np.testing.assert_array_equal(xz.images[0].get_array(), image.sel(y=-3))
    np.testing.assert_array_equal(yz.images[0].get_array(), image.sel(x=12))
    np.testing.assert_allclose(xz.images[0].get_extent(), [-1, 19, -0.05, 1.05])
    np.testing.assert_array_equal(along_x.lines[0].get_ydata(), image.sel(y=-3, z=0.5))
    np.testing.assert_allclose(along_z.lines[0].get_xdata(), image["z"], atol=1e-12)
    assert (xy.get_xlabel(), colour_bar.get_ylabel()) == ("x ($m^$)", "density")


def test_flat_images_and_a_chosen_point(image):
    for flat, at in ((image.isel(z=5, drop=True), (2, -2)), (image.isel(z=[5]), (2, -2, 0.5))):
        _, along_x, along_y, _ = conetomo.plot(flat, at=at).axes
        assert (along_x.lines[0].get_ydata().sum(), along_y.lines[0].get_ydata().sum()) == (3, 0)


def test_bad_requests(image, tmp_path):
    with pytest.raises(conetomo.InputError, match="within the image"):
        conetomo.plot(image, at=(50, 0, 0))
    with pytest.raises(conetomo.InputError, match="picture format"):
        conetomo.plot(image, tmp_path / "image.doc")


@pytest.mark.parametrize(
    ("attrs", "label"),
    [
        ({"method": "mlem"}, "counts in a voxel"),
        ({"method": "mlem", "value_units": "photons/s"}, "photons/s in a voxel"),
        ({"method": "backproject"}, "sum of the cones, in no unit"),
    ],
)
def test_an_image_of_events_is_no_density(image, attrs, label):
    figure = conetomo.plot(image.assign_attrs(attrs, input_kind="events"))
    assert figure.axes[-1].get_ylabel() == label
