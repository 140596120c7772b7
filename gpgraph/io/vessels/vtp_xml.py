"""What a ``.vtp`` file's XML declares. VTK allocates all of that, and ends the process if it cannot."""

import io
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gpgraph.exceptions import InputError
from gpgraph.io.text.documents import MAX_NESTING

MAX_BYTES = 200 * 2**20
MAX_ELEMENTS = 100_000
CELLS = ("Lines", "Verts", "Polys", "Strips")
_NUMBERS = ["Float32", "Float64", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64))]
_APPENDED = b"<AppendedData"  # raw bytes may follow
_END = b"</VTKFile>"


def damaged(path: Path) -> InputError:
    return InputError(f"{path} is not VTK PolyData in XML, or is empty or damaged.")


class VtpXml:
    """The file's elements, with none of its arrays decoded."""

    def __init__(self, path: Path):
        self.path = path
        head, mark, appended = _content(path).partition(_APPENDED)
        self._tail = mark + appended if mark else _END
        self._root = self._parsed(head + _END if mark else head)
        self._pieces = self._root.findall("PolyData/Piece")
        for part in ("Points", *CELLS):
            components = 3 if part == "Points" else 1
            if not all(self._is_numeric(array, components) for array in self._arrays(part)):
                raise damaged(path)

    def count(self, part: str) -> int:
        """Of the ``Points``, or of a kind of cells."""
        return sum(self._number(piece, f"NumberOf{part}") for piece in self._pieces)

    def field_values(self) -> int:
        arrays = self._root.findall("PolyData/FieldData/*")
        return sum(self._number(each, "NumberOfTuples") * self._components(each) for each in arrays)

    def point_arrays(self) -> list[str]:
        """The names of those with one number for each point."""
        return [array.get("Name", "") for array in self._arrays("PointData") if self._is_numeric(array, 1)]

    def all_arrays(self) -> list[str]:
        arrays = (*self._arrays("PointData"), *self._arrays("CellData"))
        return list(dict.fromkeys(array.get("Name", "") for array in arrays))

    def only_offsets(self) -> bytes:
        """A file with the cells' offsets as its field data. The last of each tells how many points its cells list."""
        root = Element("VTKFile", self._root.attrib)
        data = ElementTree.SubElement(root, "PolyData")
        fields = ElementTree.SubElement(data, "FieldData")
        ElementTree.SubElement(data, "Piece", NumberOfPoints="0")
        for piece in self._pieces:
            for part in CELLS:
                count = self._number(piece, f"NumberOf{part}")
                for offsets in piece.findall(f"{part}/*[@Name='offsets']") if count else ():
                    copy = ElementTree.SubElement(fields, offsets.tag, offsets.attrib)
                    copy.attrib |= {"Name": str(len(fields)), "NumberOfTuples": str(count)}
                    copy.text = "".join(offsets.itertext())
        return ElementTree.tostring(root).removesuffix(_END) + self._tail

    def _parsed(self, xml: bytes) -> Element:
        depth = count = 0
        try:
            for event, element in ElementTree.iterparse(io.BytesIO(xml), ("start", "end")):
                depth += 1 if event == "start" else -1
                count += event == "start"
                if not depth or depth > MAX_NESTING or count > MAX_ELEMENTS:
                    root = element
                    break
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise damaged(self.path) from error
        if depth > MAX_NESTING:
            raise InputError(f"{self.path} is nested too deeply; the limit is {MAX_NESTING} levels.")
        if count > MAX_ELEMENTS:
            raise InputError(f"{self.path} has too many XML elements; the limit is {MAX_ELEMENTS:,}.")
        return root

    def _arrays(self, part: str) -> Iterator[Element]:
        return (array for piece in self._pieces for array in piece.findall(f"{part}/*"))

    def _is_numeric(self, array: Element, components: int) -> bool:
        return array.get("type") in _NUMBERS and self._components(array) == components

    def _components(self, array: Element) -> int:
        return self._number(array, "NumberOfComponents") or 1

    def _number(self, element: Element, name: str) -> int:
        text = element.get(name, "0").strip()
        if not text.isdecimal() or len(text) > 30:
            raise damaged(self.path)
        return int(text)


def _content(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    size = path.stat().st_size
    if size > MAX_BYTES:
        raise InputError(f"{path} holds {size / 2**20:.0f} MB; the limit is {MAX_BYTES // 2**20} MB.")
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
