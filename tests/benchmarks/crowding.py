"""How the time of self-calibration and cleaning grows with the number of bright stars.

Four exposures of 1,024 x 1,024 pixels have only stars of AB 18.5 to 20.5, so that each is fitted
until the field is so crowded that none stands out.
"""

import warnings

from common import cpu_time
from flight import crowded_field

from effortless_roman import Settings, clean, reconstruct, self_calibrate

SIZE, ONE_THREAD = 1024, Settings(threads=1)


def seconds_for(stars, size=SIZE):
    _, exposures = crowded_field("F158", stars / SIZE**2, size, (18.5, 20.5))

    def run():
        cleaned = clean(self_calibrate(exposures, threads=1), settings=ONE_THREAD)
        return reconstruct(cleaned, settings=ONE_THREAD)

    seconds, result = cpu_time(run)
    return seconds, len(result.findings["bright_stars"]["stars"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seconds_for(1000, 200)  # which loads the compiled code
    before = None
    for stars in (100, 1000, 10_000, 100_000):
        seconds, fitted = seconds_for(stars)
        growth = f", {seconds / before:.1f} times the last" if before else ""
        print(f"{stars} stars in an exposure, {fitted} listed: {seconds:.1f} s{growth}", flush=True)
        before = seconds
