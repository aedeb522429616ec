"""Write the JSON Schema of each file format to docs/schemas. Run it after changing a format."""

import json
from pathlib import Path

from schemas import file_name, schema

from fedstan.exchange.loading import FORMATS
from fedstan.runtime.files import write_text

if __name__ == "__main__":
    for name in FORMATS:
        path = Path(__file__).parents[1] / "docs" / "schemas" / file_name(name)
        write_text(path, json.dumps(schema(name), indent=1) + "\n")
