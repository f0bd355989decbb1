"""Parquet files."""

import io

import pandas as pd

from ladjax.io.content import Content, require_room_for_cells
from ladjax.io.tables.raw_table import RawTable, table_of_frame
from ladjax.support.checks import import_extra


def read_parquet(content: Content) -> RawTable:
    """An index that pandas stored becomes the last columns, so the others keep their numbers."""
    import_extra("pyarrow", "parquet", "Reading Parquet")
    _require_room(content)
    frame = pd.read_parquet(io.BytesIO(content.data))
    if frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame))):
        return table_of_frame(frame, content.name)
    return table_of_frame(frame, content.name, with_index=True)


def _require_room(content: Content) -> None:
    """Repeated values take no room in the file, so its size says nothing of the table's."""
    from pyarrow import compute, parquet

    metadata = parquet.read_metadata(io.BytesIO(content.data))
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    cells, text_bytes, texts = 0, 0, []
    for position in range(metadata.num_columns):
        column = metadata.schema.column(position)
        count = sum(group.column(position).num_values for group in groups)
        cells, text_bytes = cells + count, text_bytes + count * max(column.length, 0)
        if column.physical_type == "BYTE_ARRAY" and column.path == column.name:
            texts.append(column.name)
            text_bytes += sum(group.column(position).total_uncompressed_size for group in groups)
    require_room_for_cells(content.name, metadata.num_rows, cells, text_bytes)
    if not texts:
        return
    # The metadata count each distinct text once. As dictionaries, the columns stay that small.
    file = parquet.ParquetFile(io.BytesIO(content.data), read_dictionary=texts)
    chunks = (chunk for column in file.read(texts).columns for chunk in column.chunks)
    repeated = sum(
        compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        for chunk in chunks
        if hasattr(chunk, "dictionary")
    )
    require_room_for_cells(content.name, metadata.num_rows, cells, max(text_bytes, repeated))
