"""OCFL's extension 0005: a newest version that lies outside the object's own inventory.

Fedora 6 keeps a resource's current state there when it does not version every change.
"""

import hashlib
import json
import os
from typing import Any

from filestore.fs import disk

_EXTENSION = "extensions/0005-mutable-head"
HEAD = f"{_EXTENSION}/head"


def inventory_of_head(directory: str, committed: dict[str, Any]) -> dict[str, Any] | None:
    """Return the inventory that ends with the mutable head, or None if there is none.

    Raises ValueError if the mutable head is not valid.
    """
    if not any(files for _, _, files in os.walk(f"{directory}/{_EXTENSION}")):
        return None
    algorithm = committed["digestAlgorithm"]
    try:
        data = disk.read_file(f"{directory}/{HEAD}/inventory.json")
        recorded, built_on, current = (
            disk.read_file(f"{directory}/{place}inventory.json.{algorithm}").lower().split()[:1]
            for place in (f"{HEAD}/", f"{_EXTENSION}/root-", "")
        )
    except FileNotFoundError as error:
        raise ValueError(f"its mutable head lacks {os.path.basename(error.filename)}") from None
    if recorded != [hashlib.new(algorithm, data).hexdigest().encode()]:
        raise ValueError("the inventory of its mutable head does not have its recorded digest")
    if built_on != current:
        raise ValueError("a version was added beside its mutable head, so it has two newest states")
    try:
        inventory: dict[str, Any] = json.loads(data)
        _check(inventory, committed)
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"the inventory of its mutable head is malformed ({error!r})") from error
    return inventory


def _check(inventory: dict[str, Any], committed: dict[str, Any]) -> None:
    """Raise ValueError unless the inventory is valid, and adds one version to `committed`."""
    from ocfl.inventory_validator import InventoryValidator

    def as_committed(block: dict[str, list[str]]) -> dict[str, list[str]]:
        for path in (path for paths in block.values() for path in paths):
            if path.startswith(f"{inventory['head']}/"):
                raise ValueError(f"its mutable head lists {path}, which lies outside it")
        return {
            digest: [path.replace(f"{HEAD}/", f"{inventory['head']}/", 1) for path in paths]
            for digest, paths in block.items()
        }

    fixity = {name: as_committed(block) for name, block in inventory.get("fixity", {}).items()}
    moved = inventory | {"manifest": as_committed(inventory["manifest"]), "fixity": fixity}
    validator = InventoryValidator(where="mutable head")
    if not validator.validate(moved):
        raise ValueError("; ".join(str(validator.log).splitlines()[:5]))
    if inventory["id"] != committed["id"] or _states(inventory)[:-1] != _states(committed):
        raise ValueError("its mutable head does not follow from its committed versions")


def _states(inventory: dict[str, Any]) -> list[dict[str, str]]:
    """Return each version's digests by path, oldest first."""
    blocks = sorted(inventory["versions"].items(), key=lambda item: int(item[0][1:]))
    return [
        {path: digest.lower() for digest, paths in block["state"].items() for path in paths}
        for _, block in blocks
    ]
