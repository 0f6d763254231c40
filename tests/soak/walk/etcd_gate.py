"""Stands between the hosts and a real etcd, to cut them off and to end leases on the walk's clock.

etcd keeps its own time, so it is asked for leases that never end, and told when to revoke them.
"""

import http.client
import itertools
import json
import re
import socketserver
import threading
import time

_FOR_EVER_S = 10**8


class Leases:
    def __init__(self, port):
        self._etcd = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        self._lock = threading.Lock()
        self._leases = {}  # by id: its seconds, and when it was last renewed
        self._answers = {}

    def answer(self, call, body):
        """The HTTP status and the reply."""
        with self._lock:
            now = time.monotonic()
            for lease in [id for id, (ttl, at) in self._leases.items() if at + ttl <= now]:
                self._ask("/v3/lease/revoke", {"ID": lease})
                del self._leases[lease]
            granting, lease = call == "/v3/lease/grant", str(body.get("ID"))
            status, reply = self._ask(call, body | {"TTL": _FOR_EVER_S} if granting else body)
            if granting:
                lease = reply["ID"]
                self._leases[lease] = int(body["TTL"]), now
            if int((found := reply.get("result", reply)).get("TTL", 0)) > 0:
                ttl, at = self._leases[lease]
                if call == "/v3/lease/keepalive":
                    self._leases[lease] = ttl, (at := now)
                found["TTL"] = int(ttl - (now - at))
            return status, reply

    def _ask(self, call, body):
        """Most requests are polls, whose answer stands until something is stored or revoked."""
        request = call, json.dumps(body).encode()
        if call.endswith(("/txn", "/put", "/deleterange", "/revoke")):
            self._answers.clear()
        if not (answer := self._answers.get(request)):
            self._etcd.request("POST", *request)
            response = self._etcd.getresponse()
            answer = response.status, response.read()
            if call.endswith(("/range", "/timetolive", "/keepalive")):
                self._answers[request] = answer
        return answer[0], json.loads(answer[1])


class Gate(socketserver.ThreadingTCPServer):
    """One host's way to etcd."""

    daemon_threads = True

    def __init__(self, leases):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.leases, self.cut = leases, False
        self.endpoint = f"http://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, daemon=True).start()


class _Handler(socketserver.StreamRequestHandler):
    """Just enough HTTP: with http.server, a walk spends its time on parsing headers."""

    disable_nagle_algorithm = True

    def handle(self):
        while head := b"".join(itertools.takewhile(bytes.strip, self.rfile)):
            body = self.rfile.read(int(re.search(rb"(?i)content-length: (\d+)", head)[1]))
            if self.server.cut:
                return
            status, reply = self.server.leases.answer(head.split()[1].decode(), json.loads(body))
            text = json.dumps(reply)
            answer = f"HTTP/1.1 {status} \r\nContent-Length: {len(text)}\r\n\r\n{text}"
            self.wfile.write(answer.encode())
