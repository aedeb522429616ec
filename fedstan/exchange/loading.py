"""From a file to a checked message."""

from pydantic import ValidationError

from fedstan.errors import FedstanError
from fedstan.exchange.files import PathLike, read_json
from fedstan.exchange.messages import Broadcast, FitRecord, Message, Reply

FORMATS: dict[str, type[Message]] = {
    "fedstan.broadcast": Broadcast,
    "fedstan.reply": Reply,
    "fedstan.fit": FitRecord,
}


def load_message(path: PathLike) -> Message:
    document = read_json(path)
    try:
        return FORMATS[document["format"]].model_validate(document)
    except ValidationError as error:
        raise FedstanError(f"{path} is damaged: {error}. Ask for the file again.") from error
