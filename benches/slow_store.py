"""An object store on loopback that takes 30 ms to answer each request.

It serves a folder, or one file under every name. As S3, it lists as many of those names in `t/` as it is told to.
"""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

LATENCY = 0.03
KEYS_PER_PAGE = 1000


class Store(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, file: Path, copies: int) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.file, self.size, self.copies = file, file.stat().st_size, copies
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.traffic: Counter[str] = Counter()
        self.lock = threading.Lock()

    def count(self, kind: str, length: int) -> None:
        with self.lock:
            self.traffic.update({f"{kind} requests": 1, f"{kind} bytes": length})

    def listing(self, prefix: str, first: int) -> bytes:
        # Files in a folder such as _delta_log would pass for another kind of table.
        copies = self.copies if prefix == "t/" else 0
        end = min(first + KEYS_PER_PAGE, copies)
        details = f"<Size>{self.size}</Size><LastModified>2026-01-01T00:00:00Z</LastModified><ETag>1</ETag>"
        keys = "".join(f"<Contents><Key>{prefix}{n:07}.parquet</Key>{details}</Contents>" for n in range(first, end))
        more = f"<NextContinuationToken>{end}</NextContinuationToken>" if end < copies else ""
        return f"<ListBucketResult>{keys}{more}</ListBucketResult>".encode()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Store

    def begin(self, status: int, length: int, headers: dict[str, str]) -> None:
        time.sleep(LATENCY)
        self.send_response(status)
        for name, value in {"Content-Length": str(length), **headers}.items():
            self.send_header(name, value)
        self.end_headers()

    def file(self) -> Path:
        served = self.server.file
        return served / Path(urlsplit(self.path).path).name if served.is_dir() else served

    def begin_file(self) -> range:
        size, asked = self.file().stat().st_size, self.headers.get("Range")
        first, last = map(int, asked.removeprefix("bytes=").split("-")) if asked else (0, size - 1)
        headers = {"Content-Range": f"bytes {first}-{last}/{size}", "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
        self.begin(206 if asked else 200, last - first + 1, {"ETag": "1", **headers})
        return range(first, last + 1)

    def do_HEAD(self) -> None:
        if Path(urlsplit(self.path).path).suffix:
            self.begin_file()
        else:
            self.begin(404, 0, {})

    def do_GET(self) -> None:
        query = dict(parse_qsl(urlsplit(self.path).query))
        if "list-type" in query:
            page = self.server.listing(query.get("prefix", ""), int(query.get("continuation-token", 0)))
            self.begin(200, len(page), {})
            self.wfile.write(page)
            return self.server.count("list", len(page))
        wanted = self.begin_file()
        with self.file().open("rb") as file:
            self.connection.sendfile(file, wanted.start, len(wanted))
        self.server.count("file", len(wanted))

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextlib.contextmanager
def serving(file: Path, copies: int = 1) -> Iterator[Store]:
    with Store(file, copies) as store:
        threading.Thread(target=store.serve_forever, daemon=True).start()
        yield store
        store.shutdown()
