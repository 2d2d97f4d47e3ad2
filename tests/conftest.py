import json
import os
import socket

import pytest

# Before romancal or stpipe is imported, so that nothing asks a CRDS server.
os.environ["CRDS_SERVER_URL"] = "https://127.0.0.1/serverless"

import checked_kernels  # noqa: F401
import staged_field
from scenes import HALF_PIXEL_SQUARE, star_model, write_psf

from effortless_roman._cli.entry import main
from effortless_roman._core.kernels.compiled import _Announcer

pytest_plugins = ["figures"]
# Whichever test came first would get this line among its messages.
_Announcer.is_done = True


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def loopback_only(function, host_of):
        def checked(*args, **keywords):
            if host_of(*args, **keywords) != "127.0.0.1":
                pytest.fail(f"tried the network: {args}")
            return function(*args, **keywords)

        return checked

    lookup = loopback_only(socket.getaddrinfo, lambda host, *args, **keywords: host)
    monkeypatch.setattr(socket, "getaddrinfo", lookup)
    connect = loopback_only(socket.socket.connect, lambda self, address: address[0])
    monkeypatch.setattr(socket.socket, "connect", connect)


@pytest.fixture(scope="session")
def field(tmp_path_factory):
    """A folder with four dithered exposures of a star, their PSF and their association."""
    folder = tmp_path_factory.mktemp("field") / "champ étoilé"
    folder.mkdir()
    members = []
    for number, dither in enumerate(HALF_PIXEL_SQUARE, 1):
        star_model(number, dither).save(folder / f"r1_{number}_cal.asdf")
        members.append({"expname": f"r1_{number}_cal.asdf", "exptype": "science"})
    write_psf(folder / "psf.fits")
    table = {
        "asn_id": "a1",
        "asn_pool": "none",
        "products": [{"name": "star_f158", "members": members}],
    }
    (folder / "field_asn.json").write_text(json.dumps(table))
    return folder


@pytest.fixture(scope="session")
def staged_files(tmp_path_factory):
    """Five exposures for the stages. Their folder also has psf.fits and stars.ecsv."""
    return staged_field.write_files(tmp_path_factory.mktemp("staged"))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder; `error` is what its one line must then hold."""
    monkeypatch.chdir(tmp_path)

    def run(*args, error=None):
        status = main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        if error is None:
            assert status == 0, err
            return out + err
        assert status == 1
        assert len(err.splitlines()) == 1, err
        assert "--debug" not in err, "the error was not foreseen"
        assert error in err
        return err

    return run
