"""The public surface, as lines of text. Each function lists one part of it."""

import asyncio
import json
import re
import shutil
import ssl
import tomllib

import aiohttp
import click
from asyncua import ua
from prometheus_client.parser import text_string_to_metric_families

from tests.released import observe
from tests.released.support import (
    COMMANDS,
    PASSWORD,
    copy_of_data,
    json_output,
    on_free_ports,
    output,
    run,
    station,
)
from tests.support.emulator import tags
from tests.support.service import free_port

_ROUTES = (
    "/healthz",
    "/readyz",
    "/api/status",
    "/api/loops?search=i&offset=0&limit=20",
    "/api/loops?only=abnormal",
    "/api/loops/imc",
    "/api/loops/dmc/forecast",
    "/api/loops/imc/trend?from=0&to=4000000000&points=10",
    "/api/loops/imc/history.csv?from=0&to=4000000000",
    "/api/loops/nothing",
    "/api/alarms?loop=tripped&offset=0&limit=5",
    "/api/audit?loop=imc&kind=write&from=0&to=4000000000&before=100000&limit=5",
    "/api/audit?limit=many",
    "/api/audit.csv?loop=imc",
    "/api/alarms.csv?loop=tripped",
    "/",
)
_WRITES = (
    ("mac.Y.Setpoint", 51),
    ("mac.Y.Setpoint", 500),
    ("mac.Y.Setpoint", "high"),
    ("mac.Y.Value", 1),
    ("mac.Nothing", 1),
    ("forbidden.U.Manual", 50),
)


def keys(title, value, path=""):
    """The path of each key in a JSON value."""
    if isinstance(value, list):
        return {line for item in value for line in keys(title, item, f"{path}[]")}
    if not isinstance(value, dict):
        return set()
    found = {f"{title}: {path}.{key}" for key in value}
    return found.union(*(keys(title, item, f"{path}.{key}") for key, item in value.items()))


def commands():
    def lines(name, command):
        yield name
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        yield from (f"{name} ARGUMENT{place}" for place in range(1, len(arguments) + 1))
        for option in (p for p in command.params if isinstance(p, click.Option)):
            for flag in option.opts:
                yield f"{name} {flag}{'' if option.is_flag else ' VALUE'}"
                yield from [f"{name} {flag} repeats"] * option.multiple
                yield from [f"{name} {flag} is optional"] * (not option.required)
                yield from (f"{name} {flag} {c}" for c in getattr(option.type, "choices", ()))
        if isinstance(command, click.Group):
            context = click.Context(command)
            for word in command.list_commands(context):
                yield from lines(f"{name} {word}", command.get_command(context, word))

    return {line for name, command in COMMANDS.items() for line in lines(name, command)}


def secure_site(release, folder):
    """The text of every-key.toml, with the files that it names. Needs $LAB_PASSWORD."""
    output("certificate", "--folder", folder / "pki")
    (folder / "pki" / "trusted").mkdir(exist_ok=True)
    (folder / "password.txt").write_text(PASSWORD)
    shutil.copy(release / "users.toml", folder)
    return on_free_ports((release / "every-key.toml").read_text())


def offline(release, folder):
    """The keys of --json output, and exit codes."""
    site, laws, new = folder / "site.toml", release / "laws.toml", folder / "new.toml"
    site.write_text(secure_site(release, folder))
    data, record = copy_of_data(release / "service", folder), folder / "test.csv"
    output("export", data, "--loop", "tested", "-o", record)
    trial = ("--loop", "one-pid", "--scenario", release / "scenarios" / "one.toml")
    printed = {
        "check": json_output("check", site),
        "simulate": json_output("simulate", laws, *trial),
        "compare": json_output("compare", laws, *trial, "--laws", "mac"),
        "tune": json_output("tune", laws, "--loop", "one-mac", "-o", new),
        "identify": json_output("identify", record, "--mv", "U.Output", "--cv", "Y.Value"),
        "replay": json_output("replay", data, "--loop", "tested", "--tolerance", 1e-9),
    }
    found = {line for name, value in printed.items() for line in keys(f"{name} --json", value)}
    nobody = f"opc.tcp://127.0.0.1:{free_port()}"
    failures = {
        "an unknown flag": ("check", site, "--nothing"),
        "check of a file that run would refuse": ("check", laws),
        "simulate of an unknown loop": ("simulate", laws, "--loop", "nothing"),
        "identify of an unknown column": ("identify", record, "--mv", "a", "--cv", "b"),
        "replay without a journal": ("replay", folder / "pki"),
        "export without a choice of loop": ("export", data),
        "init of an unknown plant": ("init", "nothing", folder),
        "user remove of a stranger": ("user", "remove", "x", "--file", folder / "users.toml"),
        "status without a service": ("status", "--endpoint", nobody),
    }
    return found | {f"exit {run(*words)[0]}: {what}" for what, words in failures.items()}


async def live(release, folder, plant):
    """Tags, routes and metrics of a station that runs on the stored data."""
    source = release / "service"
    copy_of_data(source, folder)
    text = on_free_ports((source / "service.toml").read_text(), plant)
    async with station(folder, text) as running, aiohttp.ClientSession(running.console) as http:
        await running.serve_console()
        await running.serve_opcua()
        await running.scan_the_plant()
        found = _tags(running, "Station", "imc", "tested") | await _metrics(http)
        found |= {
            line
            for line in _tags(running, *observe.loops_of(source / "service.toml"))
            if ".Tuning." in line
        }
        for route in _ROUTES:
            found |= await _answer(f"GET {route}", http.get(route))
        for tag, value in _WRITES:
            asked = http.post("/api/write", json={"tag": tag, "value": value})
            found |= await _answer(f"POST /api/write {tag} = {value}", asked)
        found |= await _status(running, "imc")
        for value in (52, 500):
            words = ("set", "mac.Y.Setpoint", value, "--endpoint", running.opcua)
            found.add(
                f"exit {(await asyncio.to_thread(run, *words))[0]}: set a setpoint to {value}"
            )
    return found


async def secured(release, folder):
    """What a login, a zone and a standby add. Needs $STEADYLOOP_HOST to be "a"."""
    async with station(folder, secure_site(release, folder)) as running:
        await running.serve_console()
        found = _tags(running, "Station", "dryer")
        tls = ssl.create_default_context(cafile=folder / "pki" / "station.pem")
        tls.check_hostname = False
        connector, jar = aiohttp.TCPConnector(ssl=tls), aiohttp.CookieJar(unsafe=True)
        async with aiohttp.ClientSession(
            running.console, connector=connector, cookie_jar=jar
        ) as http:
            found |= await _answer("GET /api/status, unknown", http.get("/api/status"))
            login = http.post("/api/session", json={"user": "viewer", "password": PASSWORD})
            found |= await _answer("POST /api/session", login)
            for route in ("/api/status", "/api/loops/dryer"):
                found |= await _answer(f"GET {route}, as a viewer", http.get(route))
            write = http.post("/api/write", json={"tag": "dryer.Moisture.Setpoint", "value": 9})
            found |= await _answer("POST /api/write, as a viewer", write)
            found |= await _metrics(http)
            found |= await _answer("DELETE /api/session", http.delete("/api/session", json={}))
    return found


async def emulator_tags(endpoint):
    async with tags(endpoint) as rig:
        found, nodes = set(), [rig.client.nodes.objects]
        while nodes:
            for child in await nodes.pop().get_children_descriptions():
                name = child.NodeId.Identifier
                if child.NodeId.NamespaceIndex != rig.index or re.match(r"Rig(?!1\b)", name):
                    continue
                nodes.append(node := rig.node(name))
                if child.NodeClass == ua.NodeClass.Variable:
                    kind = (await node.read_data_type_as_variant_type()).name
                    writable = ua.AccessLevel.CurrentWrite in await node.get_access_level()
                    found.add(f"emulator tag {name}: {kind}{', writable' * writable}")
    return found


def examples(folder, plants):
    """The plants that `init` knows, each with the emulator's tags that its example names."""
    found = set()
    for plant in plants:
        output("init", plant, folder)
        loops = tomllib.loads((folder / f"{plant}.toml").read_text())["loop"].values()
        signals = [s for loop in loops for kind in ("cv", "mv") for s in loop[kind].values()]
        found |= {f"init {plant}: {signal['tag']}" for signal in signals if "tag" in signal}
    return found


def _tags(running, *folders):
    return {
        f"tag {name}: {kind}, written by {role or 'nobody'}"
        for name, (kind, role, _) in running.tags().items()
        if name.partition(".")[0] in folders
    }


async def _answer(title, request):
    async with request as answer:
        found, text = {f"{title}: {answer.status}"}, await answer.text()
    if answer.content_type == "text/csv":
        return found | {f"{title}: {column}" for column in text.splitlines()[0].split(",")}
    if answer.content_type != "application/json":
        return found
    body = json.loads(text)
    if "/api/write" in title:
        found.add(f"{title}: {body.get('status')}")
    return found | keys(title, body)


async def _metrics(http):
    async with http.get("/metrics") as answer:
        families = text_string_to_metric_families(await answer.text())
    return {
        f"metric {sample.name}{{{','.join(sorted(sample.labels))}}}: {family.type}"
        for family in families
        for sample in family.samples
    }


async def _status(running, loop):
    words = ("status", "--loop", loop, "--endpoint", running.opcua, "--json")
    printed = await asyncio.to_thread(output, *words)
    # The station's log shares this process's standard output.
    return keys("status --json", json.JSONDecoder().raw_decode(printed, printed.index("{"))[0])
