"""Saving fitted models as JSON."""

import hashlib
import json
from collections.abc import Iterable
from os import PathLike
from typing import Any

from sklearn.utils.validation import check_is_fitted

import skctm
from skctm._utils import FileLike, Model
from skctm.io._bytes import read_bytes
from skctm.io._notes import reading
from skctm.io._saving._codec import UnknownClassError, decode, encode
from skctm.io._saving._format_1 import from_format_1
from skctm.io._saving._format_2 import from_format_2
from skctm.io._saving._schema import FORMAT_VERSION
from skctm.io._writing import write_atomically

_FORMAT = "skctm model"
_MIGRATIONS = (from_format_1, from_format_2)  # entry i turns format i + 1 into format i + 2


def save_model(model: Model, path: str | PathLike[str]) -> None:
    """Save a fitted model as JSON, which every later release opens.

    The file holds the parameters, the fit and its counts, but no issuer's id. It replaces an old
    file in one step.

    Parameters
    ----------
    model : fitted estimator
        Any of skctm's, one of your own that has `get_state` and `set_state`, or a pipeline of them.
    path : path
        Where to write.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> with TemporaryDirectory() as folder:
    ...     save_model(model, f"{folder}/model.json")
    ...     load_model(f"{folder}/model.json").generator_.equals(model.generator_)
    True
    """
    check_is_fitted(model)
    contents = encode(model)
    document = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "skctm_version": skctm.__version__,
        "sha256": _checksum(contents),
        "model": contents,
    }
    text = json.dumps(document, allow_nan=False)
    write_atomically(path, text.encode() + b"\n")


def load_model(path: FileLike, *, classes: Iterable[type] | type = ()) -> Model:
    """Load a model that `save_model` wrote. No code in the file is run.

    Parameters
    ----------
    path : path or open file
        The file.
    classes : list, optional
        Model classes of your own that the file may hold. A model of any other class that is not
        skctm's is refused.

    Returns
    -------
    fitted estimator

    Examples
    --------
    >>> from io import StringIO
    >>> load_model(StringIO("{}"))
    Traceback (most recent call last):
    ValueError: The file: this is not a model written by save_model.
    """
    if isinstance(classes, type):
        classes = [classes]
    classes_by_name = {cls.__name__: cls for cls in classes}
    with reading(path):
        document = _read_document(path)
        _check_version_and_checksum(document)
        return _model_from(document, classes_by_name)


def _read_document(path: FileLike) -> dict[str, Any]:
    """Parse a file's JSON, and refuse it unless its "format" marks it as a saved model."""
    try:
        document = json.loads(read_bytes(path))
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"it is damaged, or is no saved model ({error!s:.80}). Restore a copy, or refit."
        ) from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError("this is not a model written by save_model.")
    return document


def _check_version_and_checksum(document: dict[str, Any]) -> None:
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, from a newer skctm; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade skctm."
        )
    is_known_version = version in range(1, FORMAT_VERSION + 1)
    if not is_known_version or document.get("sha256") != _checksum(document.get("model")):
        raise ValueError(
            "it is damaged or was edited: its checksum or version is wrong. Restore a copy, or "
            "refit."
        )


def _model_from(document: dict[str, Any], classes_by_name: dict[str, type]) -> Model:
    """Bring the contents up to the current format, and build the model."""
    try:
        contents = document["model"]
        first_migration = document["format_version"] - 1
        for migrate in _MIGRATIONS[first_migration:]:
            contents = migrate(contents)
        model = decode(contents, classes_by_name)
        check_is_fitted(model)
    except UnknownClassError:
        raise
    except Exception as error:  # whatever the contents trip over
        raise ValueError(f"it is damaged ({error!r:.100}). Restore a copy, or refit.") from None
    return model


def _checksum(contents: object) -> str:
    """Return the SHA-256 of JSON contents, whatever the file's spacing and order of keys."""
    canonical = json.dumps(contents, sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()
