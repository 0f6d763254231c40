"""A real etcd on loopback, and a proxy through which one client can be cut from it."""

import shutil
import socket
import subprocess
import threading
import urllib.request
from contextlib import contextmanager, suppress

from tests.support.service import free_port, wait_until

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Etcd:
    def __init__(self, folder, *options, scheme="http"):
        assert shutil.which("etcd"), "etcd is not installed; run .ci/tools"
        self.folder, self.port, self.process = folder, free_port(), None
        self.endpoint = f"{scheme}://127.0.0.1:{self.port}"
        self.peer = f"http://127.0.0.1:{free_port()}"
        self.options = list(options)

    def launch(self, cluster=None):
        members = ",".join(f"m{m.port}={m.peer}" for m in cluster or [self])
        command = ["etcd", "--name", f"m{self.port}", "--data-dir", self.folder]
        command += ["--listen-client-urls", self.endpoint, "--advertise-client-urls", self.endpoint]
        command += ["--listen-peer-urls", self.peer, "--initial-advertise-peer-urls", self.peer]
        with self.folder.with_suffix(".log").open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "--initial-cluster", members, *self.options], stdout=log, stderr=log
            )

    def start(self):
        self.launch()
        wait_until(self.answers, "etcd starting")

    def answers(self):
        assert self.process.poll() is None, self.folder.with_suffix(".log").read_text()[-2000:]
        with suppress(OSError):
            if self.endpoint.startswith("https"):
                socket.create_connection(("127.0.0.1", self.port), 1).close()
                return True
            with _DIRECT.open(f"{self.endpoint}/v3/kv/range", b'{"key": "AA=="}', 2):
                return True
        return False

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def lose_everything(self):
        self.stop()
        shutil.rmtree(self.folder)


@contextmanager
def etcd(folder, *options, scheme="http"):
    server = Etcd(folder, *options, scheme=scheme)
    try:
        server.start()
        yield server
    finally:
        server.stop()


class Cable:
    """Forwards a loopback port to another. Cut, it swallows everything, as a dead switch does."""

    def __init__(self, port, scheme="http"):
        self.cut = False
        self.admit = lambda request: None  # may hold a request back, and so all that follow it
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"{scheme}://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                threading.Thread(target=self._join, args=(near,), daemon=True).start()

    def _join(self, near):
        with near, suppress(OSError), socket.create_connection(self._target) as far:
            back = threading.Thread(target=self._carry, args=(far, near), daemon=True)
            back.start()
            self._carry(near, far, is_request=True)
            back.join()

    def _carry(self, source, sink, is_request=False):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            while data := source.recv(65536):
                if is_request:
                    self.admit(data)
                if not self.cut:
                    sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
