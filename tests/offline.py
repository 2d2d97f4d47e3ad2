"""What romancal needs in order to run without a CRDS server."""

import os
from pathlib import Path


def offline_crds(folder):
    """Write an empty CRDS cache into a folder, and return the environment that uses it."""
    config = folder / "crds/config/roman/server_config"
    config.parent.mkdir(parents=True, exist_ok=True)
    server = {
        "observatory": "roman",
        "operational_context": "roman_0001.pmap",
        "latest_context": "roman_0001.pmap",
        "bad_files_list": [],
        "last_synced": "2026-01-01",
        "force_remote_mode": False,
    }
    config.write_text(repr(server))
    return {
        "CRDS_PATH": str(folder / "crds"),
        "CRDS_SERVER_URL": "https://127.0.0.1/serverless",
        "STPIPE_DISABLE_CRDS_STEPPARS": "True",
        "SKYMAP_PATH": str(Path(os.environ["EFFORTLESS_TEST_DATA"]) / "wcs/skymap_subset.asdf"),
    }
