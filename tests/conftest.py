import signal

import pytest

# A shell's background job ignores SIGINT, and so would its children. Several tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

OTHER_TIERS = {"extended", "slow", "spark", "postgres", "browser", "packaging"}


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(items):
    """`make test` runs one case of each parametrised test, and `make test-slow` the others."""
    tried = set()
    for item in items:
        markers = {marker.name for marker in item.iter_markers()}
        if markers & OTHER_TIERS or "every_case_is_quick" in markers:
            continue
        function = (item.path, item.originalname)
        if function in tried:
            item.add_marker(pytest.mark.extended)
        tried.add(function)
