"""How large a formula may be. Each size is checked before anything of that size is built."""

from ladjax.support.limits import require_memory

MOST_COLUMNS = 2000
# Below this, asking how much memory there is would take longer than the work.
_FEWEST_BYTES_CHECKED = 10**8
# A fit holds at least this many copies of its columns.
_COPIES = 4


def require_room(rows: int, columns: int) -> None:
    if (needed := 8 * _COPIES * rows * columns) > _FEWEST_BYTES_CHECKED:
        require_memory(
            needed,
            f"A design of {columns:,} columns and {rows:,} rows",
            "Merge levels, leave out an interaction, or use fewer rows.",
        )
