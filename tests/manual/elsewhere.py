"""The manual's blocks that cannot run in a temporary folder, and what runs them instead.

A block is named by its page and by a piece of its text. "" names every block of the page.
The test that runs such a block also checks its output, which `python -m tests.manual` leaves alone.
"""

RUN_BY_ANOTHER_TEST = {
    "README.md": {
        "make demo": "tests/cli/test_commands.py::test_the_demo_gives_the_published_result_twice",
        "pip install": "tests/test_packaging.py::test_an_installed_copy_runs_the_main_job",
    },
    "docs/spark.md": {
        "SparkSession": "tests/engines/test_spark_manual.py::test_the_spark_manual",
    },
    "docs/storage.md": {
        "": "tests/engines/test_warehouses.py::test_the_storage_manual",
    },
    "docs/surveys.md": {
        "": "tests/surveys/test_public_layouts.py::test_the_call_gives_the_publishers_error",
    },
    "docs/warehouse.md": {
        "": "tests/engines/test_warehouse_guide.py::test_two_nights_of_the_guide",
    },
}

# No test runs these, for the reason given.
NOT_RUN = {
    "docs/spark.md": {
        "spark-submit": "needs a cluster",
    },
    "docs/scale.md": {"tests.benchmarks": "the benchmarks need 17 GB and an idle machine"},
}


def pieces_of(page):
    return [*RUN_BY_ANOTHER_TEST.get(page, {}), *NOT_RUN.get(page, {})]


def is_in(declarations, block):
    return any(piece in block.text for piece in declarations.get(block.page, {}))
