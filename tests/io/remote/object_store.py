"""A small S3 and web server on loopback, which counts what it sends and fails when told to."""

import hashlib
import json
import os
import re
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit
from xml.sax.saxutils import escape

KEY, SECRET, TOKEN = "dummy-key-id", "dummy/secret+value", "dummy-token"


class ObjectStore(ThreadingHTTPServer):
    """Serves `objects`, whose keys are "bucket/path".

    The bucket "private" wants a credential, and "paid" an offer to pay.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.objects = {}
        #: The bytes of each object that were sent
        self.sent = Counter()
        #: How many more transfers of an object are to break off halfway, and from which byte on
        self.breaks, self.breaks_from = Counter(), 0
        self.honours_ranges = True
        #: The Retry-After with which each of the next requests is refused
        self.busy = []
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def add(self, prefix, *paths):
        self.objects |= {f"{prefix}/{path.name}": path.read_bytes() for path in paths}

    def handle_error(self, request, address):
        """Say nothing of a client that hangs up."""

    def environment(self):
        """Return variables that point s3fs here and stop every search for credentials."""
        return {
            "FSSPEC_S3": json.dumps(self.options()),
            "AWS_ENDPOINT_URL": self.url,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "BOTO_CONFIG": os.devnull,
            "AWS_DEFAULT_REGION": "us-east-1",
            "NO_PROXY": "127.0.0.1",
        }

    def options(self):
        retries = {"retries": {"total_max_attempts": 1}}
        return {"anon": True, "endpoint_url": self.url, "config_kwargs": retries}


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def _answer(self, status, body=b"", headers=(), cut=False):
        self.send_response(status)
        for name, value in [("Content-Length", len(body)), ("Connection", "close"), *headers]:
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if cut else body)

    def do_GET(self):
        store, url = self.server, urlsplit(self.path)
        key, query = unquote(url.path[1:]), parse_qs(url.query)
        who = self.headers.get("Authorization", "")
        allowed = KEY in who or who.startswith("Basic") or query.get("token") == [TOKEN]
        if key.startswith("private") and not allowed:
            return self._answer(403, b"<Error><Code>AccessDenied</Code></Error>")
        if key.startswith("paid") and "x-amz-request-payer" not in self.headers:
            return self._answer(403, b"<Error><Code>AccessDenied</Code></Error>")
        if store.busy and self.command == "GET" and "Range" in self.headers:
            refusal = b"<Error><Code>Busy</Code></Error>"
            return self._answer(429, refusal, [("Retry-After", store.busy.pop(0))])
        if "list-type" in query:
            prefix = query.get("prefix", [""])[0]
            return self._answer(200, self._listing(key.strip("/"), prefix, "delimiter" in query))
        if key not in store.objects:
            return self._answer(404, b"<Error><Code>NoSuchKey</Code></Error>")
        body, status, stop = store.objects[key], 200, len(store.objects[key])
        headers = [("ETag", _etag(body))]
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if wanted and store.honours_ranges:
            start, stop = int(wanted[1]), min(int(wanted[2]) + 1, stop)
            headers.append(("Content-Range", f"bytes {start}-{stop - 1}/{len(body)}"))
            body, status = body[start:stop], 206
        cut = self.command == "GET" and store.breaks[key] > 0 and stop > store.breaks_from
        store.breaks[key] -= cut
        store.sent[key] += len(body) * (self.command == "GET" and not cut)
        return self._answer(status, body, headers, cut)

    do_HEAD = do_GET

    def _listing(self, bucket, prefix, by_folder):
        start = f"{bucket}/{prefix}"
        inner = {key: key[len(start) :] for key in self.server.objects if key.startswith(start)}
        folders = {name.partition("/")[0] for name in inner.values() if by_folder and "/" in name}
        entries = [
            f"<Contents><Key>{escape(key.partition('/')[2])}</Key><Size>{len(body)}</Size>"
            f"<ETag>{_etag(body)}</ETag></Contents>"
            for key, body in self.server.objects.items()
            if key in inner and inner[key].partition("/")[0] not in folders
        ]
        entries += [
            f"<CommonPrefixes><Prefix>{prefix}{name}/</Prefix></CommonPrefixes>" for name in folders
        ]
        count = f"<KeyCount>{len(entries)}</KeyCount><IsTruncated>false</IsTruncated>"
        return f"<ListBucketResult>{count}{''.join(entries)}</ListBucketResult>".encode()


def _etag(body):
    return f'"{hashlib.sha1(body).hexdigest()}"'
