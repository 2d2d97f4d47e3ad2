"""The README's command on six whole Level-2 files from romanisim's `simulate`. Needs romanisim.

Two detectors see the same sky on two dates, with galaxies, saturated stars and cosmic rays. The
files take some minutes each, and are kept in the folder that is given, with the picture.
"""

import logging
import os
import sys
import warnings
from pathlib import Path

import asdf
import astropy.units as u
import common  # noqa: F401
import galsim
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack
from matplotlib.image import imsave

from effortless_roman import OutputFlag, read_provenance
from effortless_roman._cli.entry import main as run

BAND, CENTER = "F158", SkyCoord(270, 66, unit="deg")
#: The detector, the date and the position angle of each visit
VISITS = (1, "2027-06-01", 25.0), (5, "2027-11-20", 192.0)


def sources():
    """200 stars of AB 12.5 to 21.5, half of them near the centre, and 500 galaxies there."""
    from romanisim import catalog

    rng, given = np.random.default_rng(1), {"bandpasses": [BAND], "coord": CENTER}
    radii = enumerate((0.03, 0.08), 1)  # A seed of 0 would be taken from the clock.
    stars = vstack([catalog.make_stars(n=100, radius=r, seed=n, **given) for n, r in radii])
    stars[BAND] = 10 ** (-0.4 * (21.5 - 9 * rng.random(len(stars)) ** 2))
    galaxies = catalog.make_galaxies(n=500, radius=0.03, faintmag=25, hlr_at_faintmag=0.15, **given)
    return vstack([stars, galaxies[galaxies["half_light_radius"] < 1]])


def simulate(path, number):
    import romanisim
    from romanisim import image, ris_make_utils
    from romanisim.models import wcs

    detector, date, angle = VISITS[number // 3]
    meta = ris_make_utils.set_metadata(date=date, bandpass=BAND, sca=detector)
    pointing, middle = CENTER, galsim.PositionD(*2044 + 23.37 * np.array([1, 2]) * (number % 3))
    for _ in range(4):  # The detector is steered onto the centre.
        wcs.fill_in_parameters(meta, pointing, pa_aper=angle, boresight=False)
        seen = SkyCoord(*wcs.get_wcs(meta, usecrds=False).toWorld(middle).rad, unit="rad")
        pointing = pointing.spherical_offsets_by(*seen.spherical_offsets_to(CENTER))
    model, _ = image.simulate(meta, sources(), usecrds=False, psftype="galsim", seed=number + 1)
    made = {"version": romanisim.__version__, "psftype": "galsim"}
    asdf.AsdfFile({"roman": model, "romanisim": made}).write_to(path)


def files(folder):
    os.environ["CRDS_SERVER_URL"] = "http://127.0.0.1:9/serverless"
    paths = [Path(folder) / f"r{number}_cal.asdf" for number in range(6)]
    for number, path in enumerate(paths):
        if not path.exists():
            logging.disable(logging.WARNING)
            with warnings.catch_warnings(action="ignore"):
                simulate(path, number)
            logging.disable(logging.NOTSET)
    return paths


def flux_errors(product):
    """Return the share by which each star that was replaced is too bright, and which saturated."""
    found = read_provenance(product)["findings"]["bright_stars"]
    stars, truth = Table([star for star in found["stars"] if star["replaced"]]), sources()
    places = (SkyCoord(each["ra"], each["dec"], unit="deg") for each in (stars, truth))
    nearest, *_ = next(places).match_to_catalog_sky(next(places))
    fluxes = (np.array(stars["flux"]) * u.Unit(found["flux_unit"])).to_value(3631 * u.Jy)
    return fluxes / truth[BAND][nearest] - 1, np.array(stars["saturated"])


def main(folder):
    product, paths = Path(folder) / "field.fits", files(folder)
    place = (
        "--center",
        *(str(each.deg) for each in (CENTER.ra, CENTER.dec)),
        "--shape",
        "3000",
        "3000",
    )
    options = "--self-calibrate", "--clean", "--overwrite", "-o", str(product)
    assert not run(["reconstruct", *map(str, paths), *place, *options])
    image, error, flags = (fits.getdata(product, name) for name in ("SCI", "ERR", "DQ"))
    print(f"flagged as spikes: {np.mean(flags & OutputFlag.SPIKE > 0):.3%}")
    errors, saturated = flux_errors(product)
    for name, own in (("unsaturated", errors[~saturated]), ("saturated", errors[saturated])):
        print(f"{len(own)} {name} stars: median error of the flux {np.median(own):+.2%}")
    sigmas = (image - np.nanmedian(image)) / error
    imsave(product.with_suffix(".png"), sigmas, vmin=-5, vmax=5, cmap="gray", origin="lower")


if __name__ == "__main__":
    main(sys.argv[1])
