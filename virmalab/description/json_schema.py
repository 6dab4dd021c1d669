"""The JSON Schema of the model file, with which an editor completes and checks it."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from virmalab.description.schema import DECLARED_KINDS, FORMAT_VERSION, Description

# Written as what a name cannot hold, since dialects of regular expressions disagree on what a letter is.
_NAME = r"^[^\x00-@\[-^`{-\x7f][^\x00-/:-@\[-^`{-\x7f]*$"


class _AsYamlTypesIt(GenerateJsonSchema):
    """An editor sees numbers, booleans and nulls where the loader sees only text."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        # An optional key is left out, not set to null.
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        value = self.generate_inner(schema["schema"])
        if "default_factory" in schema or schema.get("default") == "":
            return _or_empty(value)
        return value if schema.get("default") is None else {**value, "default": schema["default"]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _or_empty(schema: JsonSchemaValue) -> JsonSchemaValue:
    """A heading with nothing under it is null."""
    if "type" not in schema:
        return {"anyOf": [schema, {"type": "null"}]}
    kinds = schema["type"] if isinstance(schema["type"], list) else [schema["type"]]
    return {**schema, "type": [*kinds, "null"]}


def json_schema() -> str:
    """The schema as text, in draft 7, which every YAML editor reads."""
    schema = Description.model_json_schema(
        schema_generator=_AsYamlTypesIt, ref_template="#/definitions/{model}"
    )
    definitions, sections = schema.pop("$defs"), schema["properties"]
    sections["virmalab"] |= {"enum": [FORMAT_VERSION, str(FORMAT_VERSION)], "default": FORMAT_VERSION}
    for section in DECLARED_KINDS:
        sections[section]["propertyNames"] = {"pattern": _NAME}
    scenarios = sections["scenarios"]
    scenarios["additionalProperties"] = _or_empty(scenarios["additionalProperties"])
    for key in ("minimize", "maximize", "subject_to"):
        definitions["Search"]["properties"][key]["type"].append("string")
    heading = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "virmalab model"}
    whole = {**schema, **heading, "definitions": definitions}
    return json.dumps(whole, indent=2, ensure_ascii=False, sort_keys=True) + "\n"
