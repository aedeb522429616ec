"""The JSON Schema of each format, as published in docs/schemas."""

from typing import Any

from fedstan.exchange.description import WORDS
from fedstan.exchange.loading import FORMATS


def schema(name: str) -> dict[str, Any]:
    """The schema of the format with this name. Field names, types and bounds; not how fields must agree."""
    document = FORMATS[name].model_json_schema()
    for record in (document, *document.get("$defs", {}).values()):
        words = WORDS.get(record.pop("title", ""), {})
        record.pop("description", None)  # a docstring, written for Python's users
        properties = record.get("properties", {})
        for field, entry in properties.items():
            entry.pop("title", None)
            if field in words:
                entry["description"] = words[field]
        # These tell the readers what they are reading, so their defaults never apply to a file.
        tags = [tag for tag in ("format", "version", "kind") if "const" in properties.get(tag, {})]
        if tags:
            record["required"] = list(dict.fromkeys([*tags, *record.get("required", [])]))
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": name, **document}


def file_name(name: str) -> str:
    return f"{name.removeprefix('fedstan.')}.schema.json"
