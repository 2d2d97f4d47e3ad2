"""Keeping the passwords and tokens of a URL out of everything that is shown or saved."""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

# A password may hold slashes, as those of AWS do. A port number is not a password.
USER_PART = re.compile(r"(?<=://)(?:[^/\s]*|[^/:@\s]*:(?!\d+/)[^@\s]*)@")
_URL = re.compile(r"[A-Za-z][\w+.-]+://[^\s'\"<>]+")
_FILE_NAME = r"\.(?:asdf|fits?|json|ecsv|csv|parquet)(?:\.\w{1,3})?"
#: Storage options whose values may be shown
_HARMLESS = ("endpoint_url", "region_name", "host", "fo", "target_protocol")


def public_url(url: str) -> str:
    """Return a URL without its user part and its query.

    Some archives name the file in the query. That one parameter is kept, or failing that a short
    checksum of the query, so that two files do not get the same name.
    """
    links = []
    for link in url.split("::"):  # fsspec chains file systems so
        place, _, query = USER_PART.sub("", link).partition("?")
        if re.fullmatch("[0-9a-f]{8}", query):  # it is such a checksum already
            place += f"?{query}"
        elif query and not re.search(f"(?i)({_FILE_NAME}|/)$", place):
            named = (
                p for p in query.split("&") if re.fullmatch(rf"\w+=[\w:/.%+-]+{_FILE_NAME}", p)
            )
            place += "?" + next(named, hashlib.sha256(query.encode()).hexdigest()[:8])
        links.append(place)
    return "::".join(links)


def without_credentials(text: str) -> str:
    """Return a text in which every URL has lost its user part and its query."""
    text = _URL.sub(lambda found: public_url(found[0]), text)
    return re.sub(rf"({_FILE_NAME}|/)\?\w+=[^\s'\"]+", r"\1", text)  # after a space in a URL


def without_secrets(error: BaseException, url: str, options: Any) -> str:
    """Return an error's message, without the secret words of a URL and of its storage options."""
    words = [word for part in USER_PART.findall(url) for word in part[:-1].split(":")]
    words += [part.split("=", 1)[-1] for part in url.partition("?")[2].split("&")]
    words += _texts(options)
    words += [unquote(word) for word in words]
    text = without_credentials(" ".join(str(error).split()))
    for secret in sorted({word for word in words if len(word) > 3}, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _texts(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        value = [value[key] for key in value if key not in _HARMLESS]
    if isinstance(value, list | tuple):
        return [text for item in value for text in _texts(item)]
    return [value] if isinstance(value, str) else []


def clean_record(record: logging.LogRecord) -> bool:
    """Clean the URLs in a record of a log. As a filter, it lets every record pass."""
    if "://" in str(record.msg) or "://" in str(record.args):
        record.msg, record.args = without_credentials(record.getMessage()), ()
    if record.exc_info and "://" in str(record.exc_info[1]):
        trace = logging.Formatter().formatException(record.exc_info)
        record.exc_info, record.exc_text = None, without_credentials(trace)
    return True


@contextmanager
def logs_without_credentials() -> Iterator[None]:
    """Clean the URLs in what any library logs meanwhile, as stpipe does a step's arguments."""
    make = logging.getLogRecordFactory()

    def cleaned(*args: Any, **keywords: Any) -> logging.LogRecord:
        record = make(*args, **keywords)
        clean_record(record)
        return record

    logging.setLogRecordFactory(cleaned)
    try:
        yield
    finally:
        logging.setLogRecordFactory(make)
