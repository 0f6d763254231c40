"""The JSON Schema of a file, with which editors complete and check TOML."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from controller.config.schema.file import ConfigFile
from controller.config.schema.scenario import ScenarioFile
from controller.config.schema.table import Key, Table

FILES: dict[str, type[Table]] = {"config": ConfigFile, "scenario": ScenarioFile}


class _ForToml(GenerateJsonSchema):
    """TOML has no null: a key that is None is left out."""

    def nullable_schema(self, schema: Any) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> JsonSchemaValue:
        if schema["default"] is None:
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)

    def field_is_present(self, field: Any) -> bool:
        about = field["metadata"].get("pydantic_js_extra")
        return not (isinstance(about, Key) and about.internal)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema(file: str) -> dict[str, Any]:
    """`file` is one of `FILES`."""
    schema = FILES[file].model_json_schema(schema_generator=_ForToml)
    return {"$schema": _ForToml.schema_dialect, **schema}
