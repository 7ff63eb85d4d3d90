from tests.vm import chosen

# These set up devices and mount them, so they run only in a guest.
collect_ignore = ["guest"]


def pytest_collection_modifyitems(items):
    def is_selected(item):
        case = item.callspec.params if hasattr(item, "callspec") else {}
        is_for_guest = item.get_closest_marker("vm") and isinstance(case.get("test_id"), str)
        return not is_for_guest or chosen.is_supported(case["kernel"], case["test_id"])

    items[:] = filter(is_selected, items)
