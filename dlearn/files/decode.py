"""Bytes as UTF-8 text, whatever encoding and line endings they came in."""

from __future__ import annotations

import codecs
import logging
import re
import unicodedata
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from dlearn.errors import InputError
from dlearn.files.names import name_key
from dlearn.files.output import shorten

log = logging.getLogger(__name__)

_BYTE_ORDER_MARKS = {  # UTF-32's mark begins with UTF-16's, so it goes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (  # most common first
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1254"),
    *("cp1255", "cp1256", "cp1257", "cp874", "mac_roman", "cp850"),
)


def to_utf8(
    path: Path,
    content: bytes,
    encoding: str | None = None,
    *,
    expected: Sequence[str] = (),
    remedy: str = "save it as UTF-8",
) -> bytes:
    """`content` as UTF-8 with Unix line endings.

    A legacy code page has to be guessed, with a notice; one that spells an `expected` name wins.
    """
    marked = next((e for mark, e in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _declared_in_xml(content) or _unmarked_utf16(content)
    if encoding or not content.isascii():
        try:
            text = content.decode(str(encoding or "utf-8"))
        except LookupError:
            raise InputError(f"{encoding!r} is not a text encoding: try cp1252") from None
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            if encoding:
                raise InputError(f"{path}, line {line} is not {encoding} text: {remedy}") from None
            if _is_mostly_utf8(content):
                raise InputError(
                    f"{path}, line {line} has a byte that is not UTF-8, unlike the rest: "
                    f"retype that line, or {remedy}"
                ) from None
            text = _decode_legacy(path, content, expected, remedy)
        content = text.lstrip("\ufeff").encode()
    content = content.rstrip(b"\x1a\x00")  # the end-of-file marks of old DOS programs
    if b"\x00" in content:
        raise _not_text(path, content)
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _not_text(path: Path, content: bytes) -> InputError:
    before, zero, _ = content.partition(b"\x00")
    line = before.count(b"\n") + 1
    sign = f" (line {line} has a NUL byte)" if zero else ""
    return InputError(
        f"{path} is neither text{sign} nor a format that dlearn reads: save it as CSV"
    )


def _declared_in_xml(content: bytes) -> str | None:
    """Not UTF-16, since a file whose declaration is legible as ASCII was saved again since."""
    found = re.match(rb"<\?xml[^>]*encoding=[\"'](?!utf-?(?:8|16))([\w-]+)", content, re.I)
    return found[1].decode() if found else None


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, digits and separators have a zero in every other byte."""
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(content: bytes) -> bool:
    """Whether this is UTF-8 with a few foreign bytes, which no one code page would read right."""
    text = content.decode("utf-8", errors="replace")
    faults = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) - faults > 3 * faults


def _decode_legacy(path: Path, content: bytes, expected: Sequence[str], remedy: str) -> str:
    from charset_normalizer import from_bytes

    if b"\x00" in content:
        raise _not_text(path, content)
    cells = (match[0] for match in re.finditer(rb"[^,;\t\r\n]+", content))
    sample = b" ".join(dict.fromkeys(islice((c for c in cells if not c.isascii()), 2000)))
    mess = {
        codecs.lookup(page).name: (round(match.chaos, 1), -match.coherence)
        for match in from_bytes(sample, cp_isolation=list(_CODE_PAGES), threshold=1.0)
        for page in match.could_be_from_charset
    }

    def doubt(page: str) -> tuple[float, ...]:
        text = sample.decode(page, errors="replace")
        spelled = sum(name_key(name) in name_key(text) for name in expected)
        # The detector has little to go on in a few names, so plausible Western text wins.
        western = page == "cp1252" and not re.search(r"[^\x00-\x7f]{3}", text)
        verdict = mess.get(codecs.lookup(page).name, (1.0, 0.0))
        return -spelled, _count_misprints(text), not western, *verdict

    for page in sorted(_CODE_PAGES, key=doubt):
        try:
            text = content.decode(page)
        except UnicodeError:
            continue
        example = shorten(sample.decode(page, errors="replace"), 40)
        log.warning(
            f"{path} is not UTF-8. Read as {page}, it has {example!r}; if that is wrong, {remedy}"
        )
        return text
    raise _not_text(path, content)


def _count_misprints(text: str) -> int:
    """Marks of a wrong code page: symbols and capitals inside words, and unassigned characters."""
    count = 0
    for before, char, after in zip(f" {text}", text, f"{text[1:]} ", strict=False):
        kind = unicodedata.category(char)
        if char.isascii() or char in "’‘“”„«»–—°¿¡·´\xa0\xad":
            continue
        count += kind[0] == "C" or char == "\ufffd" or unicodedata.east_asian_width(char) == "H"
        count += kind[0] in "SNP" and after.isalpha() and after <= "\u2e7f"
        count += char.isupper() and before.islower()
        # A letter of another script that touches a Latin one.
        count += (
            kind[0] == "L" and char > "\u036f" and any("a" <= c <= "z" for c in (before, after))
        )
    return count
