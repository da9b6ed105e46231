"""A loopback proxy in front of a real server. It notes each call, and injects faults."""

import http.client
import threading
import time
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

READS = ("GET", "HEAD")


class Proxy(ThreadingHTTPServer):
    """`fault(method, path)` may give a status to answer with, or one of these words.

    stall: say nothing. cut: send half the body. lose: pass the call on, and drop the reply.
    deny-after: pass the call on, and answer 403. `edit(path, body)` rewrites replies, `dropped`
    names headers to take out of them, and `rewrite(path)` changes where a call goes.
    """

    request_queue_size = 128

    def __init__(self, target, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target, self.calls = urlsplit(target).netloc, []
        self.writing, self.most_writing = set(), 0
        self.url = target.replace(self.target, f"127.0.0.1:{self.server_port}")
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
            self.url = self.url.replace("http:", "https:")
        self.without_cookie, self.dropped, self.rewrite = 0, [], lambda path: path
        self.mend()

    def mend(self):
        self.fault, self.edit = lambda method, path: None, lambda path, body: body

    @property
    def writes(self):
        return [call for call in self.calls if call[0] not in READS]

    def handle_error(self, request, client_address):
        """Clients that are killed leave broken connections."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _body(self):
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def _pass_on(self):
        proxy, body = self.server, self._body()
        proxy.calls.append((self.command, self.path))
        proxy.without_cookie += "Cookie" not in self.headers
        fault = proxy.fault(self.command, self.path)
        if isinstance(fault, int):
            return self._answer(fault)
        self.close_connection = fault in ("stall", "cut", "lose")
        if fault == "stall":
            return time.sleep(3)
        headers = {key: value for key, value in self.headers.items() if key != "Transfer-Encoding"}
        with closing(http.client.HTTPConnection(proxy.target, timeout=120)) as upstream:
            if self.command not in READS:
                proxy.writing.add(self)
                proxy.most_writing = max(proxy.most_writing, len(proxy.writing))
            upstream.request(self.command, proxy.rewrite(self.path), body, headers)
            reply = upstream.getresponse()
            proxy.writing.discard(self)
            data = proxy.edit(self.path, reply.read())
        if fault == "deny-after":
            return self._answer(403)
        if fault != "lose":
            self._answer(reply.status, reply.getheaders(), data, is_cut=fault == "cut")
        return None

    def _answer(self, status, headers=(), data=b"", is_cut=False):
        self.send_response_only(status)
        dropped = ["transfer-encoding", "connection", *self.server.dropped]
        dropped += [] if self.command == "HEAD" else ["content-length"]
        for name, value in headers:
            if name.lower() not in dropped:
                self.send_header(name, value)
        if self.command != "HEAD":
            self.send_header("Content-Length", len(data))
        with suppress(OSError):
            self.end_headers()
            self.wfile.write(data[: len(data) // 2] if is_cut else data)

    do_GET = do_HEAD = do_PUT = do_POST = do_PATCH = do_DELETE = _pass_on

    def log_message(self, *arguments):
        pass


@contextmanager
def proxy_to(target, tls=None):
    with Proxy(target, tls) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()


def behind_proxy(site):
    """From now on the site reaches its Fedora through the proxy that this returns."""
    proxy = site.enter_context(proxy_to(site.settings["FEDORA_URL"]))
    site.settings["FEDORA_URL"] = proxy.url
    return proxy
