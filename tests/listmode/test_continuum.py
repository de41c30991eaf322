"""Sources with a continuous spectrum."""

import numpy as np
import pytest
import xarray as xr

import conetomo
from conetomo import DataWarning, InputError
from conetomo.model.sky import unit_vectors
from support import PENELOPE, ball, call, crystal, hit_table, needs_penelope, photon_spec

# From 300 to 1,500 keV, the bins of 400 keV hold 0.45, 0.2 and 0.35 of it.
SPECTRUM = [[300, 500, 0.3], [500, 900, 0.3], [900, 1500, 0.15], [1332, 1332, 0.25]]
SHARES = np.array([0.45, 0.2, 0.35])
PLACE = 3000 * unit_vectors(130, 20)


@pytest.fixture(scope="module")
def far():
    spec = photon_spec(
        [ball(PLACE, 1)], 4 * np.pi * 300**2 * 8000, "300:1500", crystal(), spectrum=SPECTRUM
    )
    return conetomo.simulate(spec).compute()


@pytest.fixture(scope="module")
def sky(far):
    return conetomo.reconstruct(far, sky=True, energy_bins=3).compute()


def spectra_in(figure):
    return next(panel for panel in figure.axes if panel.get_title() == "the spectrum").patches


def test_the_simulator_draws_the_spectrum():
    """So large a crystal hardly lets a photon escape."""
    camera = crystal((400, 400, 400), energy_resolution=[[60, 2], [662, 3]])
    spec = photon_spec(
        [ball([0, 0, 900], 1)], 4e5, 0, camera, spectrum=[[500, 600, 3], [700, 700, 1]]
    )
    del spec["events"]["energy"]
    events = conetomo.simulate(spec)
    assert events.source_energy_range == (500, 700)
    sums = events["deposited_energy"].values
    counts = np.histogram(sums, [500, 550, 605, 695, 700.1])[0]
    assert counts[0] / counts[1] == pytest.approx(1, abs=0.15)
    # Half of the line at the range's end is measured above it.
    assert counts[3] / counts[:2].sum() == pytest.approx(1 / 6, rel=0.25)


def test_the_flux_in_each_bin(sky):
    assert (sky.dims, sky.energy.values.tolist()) == (("energy", "pixel"), [500, 900, 1300])
    near = unit_vectors(sky.longitude, sky.latitude) @ PLACE > 3000 * np.cos(0.4)
    assert sky.values[:, near].sum(axis=1) == pytest.approx(8000 * SHARES, rel=0.12)


def test_a_source_has_one_place_and_a_spectrum(far):
    (found,) = conetomo.sources(far, sky=True, energy_bins=[300, 700, 1100, 1500])
    assert (found["longitude"], found["latitude"]) == pytest.approx((130, 20), abs=0.5)
    assert found["spectrum"]["flux"] == pytest.approx(8000 * SHARES, rel=0.12)
    assert found["flux"] == pytest.approx(sum(found["spectrum"]["flux"]))
    (limit,) = conetomo.sources(far.isel(event=slice(2000)), sky=True, energy_bins=3, at=(300, -40))
    assert limit["flux"] < limit["upper_limit"] < 50


def test_two_places_keep_their_own_spectra(tmp_path):
    places, spectra = ([-25, 10, 0], [20, -15, 5]), ([[300, 700, 1]], [[700, 1100, 1]])
    specs = [
        photon_spec([ball(at, 5)], 6e6, "300:1100", spectrum=own, seed=seed)
        for seed, (at, own) in enumerate(zip(places, spectra, strict=True))
    ]
    hit_table(xr.concat(map(conetomo.simulate, specs), "event")).to_csv(
        tmp_path / "h.csv", index=False
    )
    events = conetomo.import_events(
        tmp_path / "h.csv", tmp_path / "e.zarr", camera=specs[0], energy="300:1100"
    )
    grid = {"size": (20, 20, 8), "bounds": [(-50, 50), (-50, 50), (-20, 20)], "energy_bins": 2}
    image = conetomo.reconstruct(events, method="map", output=tmp_path / "i.zarr", **grid)
    regions = {"region": [ball(at, 22) for at in places]}
    rows = conetomo.measure(tmp_path / "i.zarr", regions)
    totals = np.array([row["spectrum"]["total"] for row in rows])
    assert totals / 6e6 == pytest.approx(np.eye(2), abs=0.13)
    assert all(0.01 < row["error"] / row["total"] < 0.04 for row in rows)
    drawn = [
        own.get_data().values * 400 for own in spectra_in(conetomo.plot(image, regions=regions))
    ]
    assert np.array(drawn) == pytest.approx(totals, rel=1e-3)
    conetomo.export(image, tmp_path / "i.nc")
    assert xr.open_dataset(tmp_path / "i.nc")["energy"].values.tolist() == [500, 900]
    conetomo.export(image, tmp_path / "one.npy", line=1000)
    np.testing.assert_array_equal(np.load(tmp_path / "one.npy"), image[1])


def test_the_sky_is_drawn_and_exported_with_its_energies(sky, tmp_path):
    from astropy.io import fits

    (drawn,) = spectra_in(conetomo.plot(sky))
    assert drawn.get_data().edges.tolist() == [300, 700, 1100, 1500]
    conetomo.export(sky, tmp_path / "sky.fits")
    assert [fits.getheader(tmp_path / "sky.fits", 1)[key] for key in ("E_MIN2", "E_MAX2")] == [
        700,
        1100,
    ]
    assert len(conetomo.info(sky)["peaks"]) == 1


def test_without_a_camera_an_event_counts_for_its_sum(far, tmp_path):
    hit_table(far).to_csv(tmp_path / "h.csv", index=False)
    assert call("import", "h.csv", "e.zarr", "--energy", "400:1200", cwd=tmp_path).returncode == 0
    bins = ("--energy-bins", "400,600,1200")
    assert call("reconstruct", "e.zarr", "s.zarr", "--sky", *bins, cwd=tmp_path).returncode == 0
    counts = np.histogram(far["deposited_energy"].values, [400, 600, 1200])[0]
    assert conetomo.open(tmp_path / "s.zarr")["image"].sum("pixel").values == pytest.approx(
        counts, rel=0.15
    )


def test_bad_bins(far):
    for bins, message in (
        (0, "whole number"),
        ([900, 400], "rising"),
        ([100, 900], "within the spectrum"),
    ):
        with pytest.raises(InputError, match=message):
            conetomo.system(far, sky=True, energy_bins=bins)
    with pytest.warns(DataWarning, match="further bins"):
        assert len(conetomo.system(far, sky=True, nside=8, energy_bins=[500, 900]).sensitivity) == 3
    line = conetomo.simulate(photon_spec([ball(PLACE, 1)], 1e8, 662, crystal()))
    with pytest.raises(InputError, match="is for a continuous spectrum"):
        conetomo.system(line, sky=True, energy_bins=3)


@needs_penelope
@pytest.mark.filterwarnings("ignore::conetomo.DataWarning")
@pytest.mark.parametrize(("energy", "least"), [("1000:7000", 0.6), ([4440, 6130], 0.2)])
def test_prompt_gammas_do_not_all_go_to_the_background(tmp_path, energy, least):
    how = {"camera": PENELOPE / "stack.toml", "energy": energy}
    events = conetomo.import_events(PENELOPE / "prompt.csv.gz", tmp_path / "e.zarr", **how)
    image = conetomo.reconstruct(events, size=(30, 6, 6), bounds=[(-80, 40), (-11, 21), (-20, 20)])
    assert least < float(image.sum()) / 2e7 < 1.2
    if "energy" in image.dims:  # taken for lines, the continuum has wrong cones
        profile = image.sum(["energy", "y", "z"]).compute()
        assert profile.sel(x=30) < 0.3 * profile.sel(x=-22)
