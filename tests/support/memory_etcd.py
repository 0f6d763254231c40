"""The part of etcd's gateway that a station uses, in memory. Leases never end."""

from base64 import b64decode

from controller.standby.etcd import Etcd, EtcdError


class MemoryEtcd:
    def __init__(self, monkeypatch):
        self.down, self.revision, self.keys = False, 1, {}
        monkeypatch.setattr(Etcd, "_call", self._call)

    def text(self, key):
        found = (kv for k, kv in self.keys.items() if b64decode(k).decode().endswith(f"/{key}"))
        return next((b64decode(kv["value"]).decode() for kv in found), None)

    async def _call(self, path, body):
        if self.down:
            raise EtcdError("no answer in time")
        reply = self._range(body) if path == "kv/range" else self._transact(body)
        return reply | {"header": {"revision": self.revision}}

    def _range(self, body):
        since = body.get("min_mod_revision", 0)
        changed = [kv for kv in self.keys.values() if kv["mod_revision"] >= since]
        return {"kvs": changed, "count": len(self.keys)}

    def _transact(self, body):
        self.revision += 1
        return {
            "responses": [{"response_txn": self._do(t["request_txn"])} for t in body["success"]]
        }

    def _do(self, transaction):
        for wanted in transaction["compare"]:
            field = f"{wanted['target'].lower()}_revision"
            if self.keys.get(wanted["key"], {}).get(field, 0) != wanted[field]:
                return {}
        for operation in transaction["success"]:
            if put := operation.get("request_put"):
                was = self.keys.get(put["key"], {"create_revision": self.revision})
                self.keys[put["key"]] = was | put | {"mod_revision": self.revision}
            else:
                self.keys.pop(operation["request_delete_range"]["key"], None)
        return {"succeeded": True}
