"""Converting between model files and the files of other tools."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from virmalab.core.storage import PathLike, read_bytes, write_text
from virmalab.description.document import MAX_FILE_BYTES
from virmalab.errors import TooLargeError, VirmalabError
from virmalab.files.exchange.diagram import Diagram
from virmalab.files.exchange.exporting import Export, prepared
from virmalab.files.exchange.formats import bif, hugin, xdsl, xmlbif
from virmalab.files.exchange.importing import model_of
from virmalab.files.exchange.unrolling import unroll
from virmalab.model import Model, ModelLike, as_model, compiled

MAX_NETWORK_BYTES = 16 * 2**20


class _Format(NamedTuple):
    read: Callable[[bytes, str], Diagram]
    write: Callable[[Export], str]


_FORMATS = {
    ".bif": _Format(bif.read, bif.write),
    ".net": _Format(hugin.read, hugin.write),
    ".xdsl": _Format(xdsl.read, xdsl.write),
    **dict.fromkeys((".xml", ".xmlbif", ".bifxml"), _Format(xmlbif.read, xmlbif.write)),
}
_MODEL_ENDINGS = (".yaml", ".yml")


def convert(
    source: ModelLike,
    target: PathLike,
    *,
    slices: int | None = None,
    settings: Mapping[str, object] | None = None,
) -> Model:
    """Write a model or a network file in another format, and give the model.

    Parameters
    ----------
    source, target
        The ending of a file names its format: `.yaml`, `.bif`, `.xml` (XMLBIF), `.net` (Hugin) or `.xdsl`
        (GeNIe). `source` may also be a model, or a bundled model's name.
    slices
        How many slices a network file holds. By default the model is unrolled over its horizon.
    settings
        Values to set before writing, as `with_parameters` takes them.
    """
    ending = Path(target).suffix.lower()
    if ending not in (endings := (*_MODEL_ENDINGS, *_FORMATS)):
        raise VirmalabError(f"cannot write {target}: its name must end in {', '.join(endings)}")
    if ending in _MODEL_ENDINGS and slices is not None:
        raise VirmalabError("`slices` is for a network file; in a model file, set the `horizon`")
    model = _opened(source).with_parameters(**settings or {})
    if ending in _MODEL_ENDINGS:
        write_text(target, _readable_text(model, target))
    else:
        tables = unroll(compiled(model).case, slices)
        write_text(target, _FORMATS[ending].write(prepared(model.name, tables)))
    return model


def _opened(source: ModelLike) -> Model:
    """The model in a file of any of the formats."""
    if isinstance(source, Model) or (form := _FORMATS.get(Path(str(source)).suffix.lower())) is None:
        return as_model(source)
    return model_of(form.read(read_bytes(source, limit=MAX_NETWORK_BYTES), str(source)))


def _readable_text(model: Model, target: PathLike) -> str:
    text = model.to_yaml()
    if len(text.encode()) > MAX_FILE_BYTES:
        limit = f"the limit on the size of a model file, {MAX_FILE_BYTES // 2**20} MB"
        raise TooLargeError(f"{target} would be over {limit}, and could not be opened")
    return text
