"""Users' text files, however their editor or spreadsheet saved them."""

import codecs
import re
from collections.abc import Collection
from functools import partial
from itertools import islice
from pathlib import Path

from gpuamea.base.errors import InputError
from gpuamea.base.keywords import did_you_mean
from gpuamea.base.limits import MAX_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in the place of plain characters.
_PLAIN = str.maketrans(
    "\u00a0\u202f\u2009\u2212\u2013\u201c\u201d\u2018\u2019", "   --\"\"''", "\ufeff\u200b\x1a"
)
# From the field's symbols and other spellings to our keys.
_OUR_KEYS = {
    "u": ("interaction",),
    **dict.fromkeys(("j", "jh", "j_h", "j_hund"), ("hund", "hopping")),
    **dict.fromkeys(("uprime", "u_prime", "u'", "up", "u2"), ("inter_orbital",)),
    "polarisation": ("polarization",),
    "coupling": ("couplings",),
    "chi": ("susceptibility",),
    "n_iw": ("matsubara",),
    "coulomb": ("two_body",),
    "two_body": ("coulomb",),
}
_FORTRAN_EXPONENT = re.compile(
    r"(?<![\w.\"'/\\])([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)(?![\w.\"'])"
)


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """The text with Unix line ends, and without a byte-order mark."""
    try:
        with path.open("rb") as file:
            data = b"".join(islice(iter(partial(file.read, 2**20), b""), limit // 2**20 + 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:64]:
        encoding = "utf-16-le" if data[1:64:2].count(0) > data[:64:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every legacy code page; only comments could come out wrong.
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0") or text == "\0":
        raise InputError(f"{path} is not a text file; save it as plain text")
    if not text.strip("\ufeff\0 \t\r\n"):
        raise InputError(f"{path} is empty")
    text = text.rstrip("\0")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def plain_characters(text: str) -> str:
    """With typographic spaces, minus signs and quotes made plain, and 1.0D-3 as 1.0e-3."""
    text = text.translate(_PLAIN)
    return _FORTRAN_EXPONENT.sub(r"\1e\2", text) if "d" in text or "D" in text else text


def meant_key(key: str, known: Collection[str]) -> str | None:
    """The one of the `known` keys that it is, or that it plainly stands for."""
    return next((own for own in (key, *_OUR_KEYS.get(key, ())) if own in known), None)


def unknown_key(key: str, known: Collection[str]) -> str:
    close = did_you_mean(meant_key(key, known) or key, known, likeness=0.5)
    hint = close or f"the keys are {', '.join(known)}"
    return f"unknown key {key!r}; {hint}"
