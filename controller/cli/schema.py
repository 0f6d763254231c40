"""`steadyloop schema`."""

import json

import click


@click.command("schema")
@click.argument("file", type=click.Choice(["config", "scenario"]), default="config")
def command(file: str) -> None:
    """Print the JSON Schema of a configuration or a scenario.

    Editors use it to complete and check the keys of a TOML file as you type.
    """
    from controller.config.schema.json_schema import json_schema

    click.echo(json.dumps(json_schema(file), indent=2))
