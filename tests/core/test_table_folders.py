"""A folder of Parquet files is not read if a log decides which of them count."""

import pandas as pd
import pytest

from dra_core.errors import DataError
from dra_core.reading.locate import find_dataset, open_dataset
from dra_core.reading.source import Reading


def table_with(folder, file):
    (folder / "rows/data").mkdir(parents=True)
    pd.DataFrame({"age": [1]}).to_parquet(folder / "rows/data/part-0.parquet")
    (folder / "rows" / file).parent.mkdir(parents=True, exist_ok=True)
    (folder / "rows" / file).write_text("{}")
    return find_dataset(folder, "rows")


@pytest.mark.parametrize(
    ("file", "kind"),
    [
        ("_delta_log/00000000000000000000.json", "Delta"),
        ("data/_delta_log/00000000000000000000.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        ("metadata/00001-9c12.gz.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("data/.hoodie_partition_metadata", "Hudi"),
    ],
)
def test_refused_by_name(tmp_path, file, kind):
    folder = table_with(tmp_path, file)
    for path in (folder, folder / "data"):
        with pytest.raises(DataError, match=f"{kind} table.*Export the table's current rows"):
            open_dataset(path, Reading())


@pytest.mark.parametrize("file", ["_SUCCESS", "metadata/codebook.json"])
def test_other_files_do_not_make_a_table(tmp_path, file):
    assert open_dataset(table_with(tmp_path, file), Reading()).columns == ["age"]
