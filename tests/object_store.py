"""A real S3 server on loopback, and a proxy in front of it that fails on cue."""

import http.client
import json
import os
import re
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import s3fs
from processes import LOOPBACK, TIMEOUT, Child, free_ports, is_listening, wait_until

KEY, SECRET = "tests-own-key", "tests-own-secret-3f9a"


def environment(port, host=LOOPBACK):
    """All that an S3 client may know: it must find no configuration or key of the user's."""
    return {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_ENDPOINT_URL": f"http://{host}:{port}",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "1",  # Leave the retries to dlsddr.
        "NO_PROXY": host,
        "no_proxy": host,
    }


def isolate(patch, port):
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        patch.delenv(name)
    for name, value in environment(port).items():
        patch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()


def server_command(folder, port, host=LOOPBACK):
    """Return the command of a server in ``folder`` that knows our key."""
    identity = {"name": "tests", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
    (folder / "s3.json").write_text(
        json.dumps({"identities": [{**identity, "actions": ["Admin"]}]})
    )
    return [
        *("weed", "server", "-dir=.", "-master.telemetry=false"),
        *(f"-ip={host}", f"-ip.bind={host}", "-master.volumeSizeLimitMB=64"),
        *("-volume.max=40", "-s3", f"-s3.port={port}", f"-s3.config={folder}/s3.json"),
        *("-s3.port.iceberg=0", "-s3.port.lance=0"),
    ]


@contextmanager
def seaweed(command, env, port, folder):
    """Run ``weed server`` with S3 on ``port``, and its other services on free ports."""
    assert {"-master.telemetry=false", f"-ip={LOOPBACK}", f"-ip.bind={LOOPBACK}"} <= set(command)
    services = [f"{s}.port{kind}" for s in ("master", "volume", "filer") for kind in ("", ".grpc")]
    ports = [other for other in free_ports(8) if other != port]
    flags = [f"-{name}={n}" for name, n in zip([*services, "s3.port.grpc"], ports, strict=False)]
    try:
        with Child([*command, *flags, "-volume.minFreeSpace=16MiB"], env, cwd=folder) as server:
            wait_until(lambda: is_listening(port), server)
            yield server
            assert server.hosts() == {LOOPBACK}
    finally:
        for number in (port, *ports):
            for leftover in Path("/tmp").glob(f"seaweedfs-*-{number}.sock"):
                leftover.unlink()


class Proxy(ThreadingHTTPServer):
    """Records requests as "METHOD /path", and can hold one or refuse several."""

    daemon_threads = True
    request_queue_size = 128
    delay = 0.0  # seconds that are added to each request

    def __init__(self, upstream):
        super().__init__((LOOPBACK, 0), _Forward)
        self.upstream = upstream
        self.lock = threading.Lock()
        self.released = threading.Event()
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        """Drop any held request, as if its sender had died before sending, and pass all others."""
        self.released.set()
        self.released = threading.Event()
        self.served, self.held, self.refused, self.sent = [], [], [], []
        self._hold = self._fail = None
        self._refusals = []

    def hold(self, pattern, after=0):
        """Let ``after`` requests that match pass, and never answer the next."""
        self._countdown, self._hold = after, re.compile(pattern)

    def go_down_at(self, pattern, answers):
        """Meet requests that match with each of ``answers``: a status, a body, or None for none."""
        self._fail, self._refusals = re.compile(pattern), list(answers)

    def writes(self, pattern):
        return [line for line in self.served if re.match(f"PUT .*{pattern}", line)]

    def traffic(self, data):
        """Return the bytes read of the objects that match ``data``, and the other requests."""
        sizes = [size for line, size in self.sent if re.match(f"GET .*{data}", line)]
        return sum(sizes), len(self.sent) - len(sizes)

    def handle_error(self, request, client_address):
        pass  # Clients get killed in mid-request.

    def judge(self, line):
        with self.lock:
            if self._hold and self._hold.search(line):
                self._countdown -= 1
                if self._countdown == -1:
                    self.held.append(line)
                    return self.released
            if self._refusals and self._fail.search(line):
                self.refused.append(line)
                return self._refusals.pop(0)
        return "pass"


class _Forward(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        size = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(size)
        line = f"{self.command} {self.path}"
        verdict = self.server.judge(line)
        if isinstance(verdict, threading.Event):
            verdict.wait(TIMEOUT)
        if isinstance(verdict, int):
            return self.answer(verdict, [("Content-Length", "0")], b"")
        if isinstance(verdict, bytes):
            return self.answer(200, [("Content-Length", str(len(verdict)))], verdict)
        if verdict != "pass" or len(body) < size:
            self.close_connection = True
            return None
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        upstream = http.client.HTTPConnection(LOOPBACK, self.server.upstream, timeout=TIMEOUT)
        upstream.request(self.command, self.path, body, headers)
        response = upstream.getresponse()
        content = response.read()
        upstream.close()
        time.sleep(self.server.delay)
        self.server.served.append(line)
        self.server.sent.append((line, len(content)))
        headers = [pair for pair in response.getheaders() if pair[0] != "Transfer-Encoding"]
        if response.getheader("Content-Length") is None:
            headers.append(("Content-Length", str(len(content))))
        return self.answer(response.status, headers, content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def answer(self, status, headers, content):
        with suppress(ConnectionError):
            self.send_response_only(status)
            for name, value in headers:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass
