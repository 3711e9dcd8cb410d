"""FreeSurfer's parcellation of a surface."""

from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import numpy as np


@dataclass(frozen=True, eq=False)
class Annotation:
    """The parcellation of one hemisphere's surface."""

    #: Each region's name, by its index in the colour table.
    names: dict[int, str]
    #: The index of each vertex's region; -1 for none.
    indices: np.ndarray

    def check_surface(self, surface: Path, n_vertices: int) -> None:
        """Refuse a surface that has another number of vertices."""
        if n_vertices != len(self.indices):
            raise ValueError(
                f"The annotation has {len(self.indices)} vertices, but {surface} has "
                f"{n_vertices}, so it is another subject's. Morph it first, with "
                "mne.morph_labels."
            )


def read_annotation(fname: Path) -> Annotation:
    """Read an ``.annot`` file; nibabel shifts the names if the table skips an index."""
    stream = BytesIO(fname.read_bytes())

    def integers(count: int) -> np.ndarray:
        return np.frombuffer(stream.read(4 * int(count)), ">i4", count)

    def text() -> str:
        return stream.read(integers(1)[0]).split(b"\0")[0].decode(errors="replace")

    try:
        vertices, colours = integers(2 * integers(1)[0]).reshape(-1, 2).T
        count = integers(2)[1]
        numbered = count < 0  # the newer layout, in which each entry has its index
        integers(int(numbered))
        text()
        names, indices = {}, np.full(len(vertices), -1)
        for row in range(integers(1)[0] if numbered else count):
            index = int(integers(1)[0]) if numbered else row
            names[index] = text()
            if colour := integers(4)[:3] @ [1, 1 << 8, 1 << 16]:
                indices[vertices[colours == colour]] = index
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"{fname} is damaged, or has no colour table. Copy or make it again."
        ) from error
    return Annotation(names, indices)
