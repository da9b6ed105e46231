"""The adapter: one interface for a deposit app, in three modes."""

from collections.abc import Mapping

from filestore.adapter.interface import Adapter, Stored
from filestore.errors import ConfigurationError
from filestore.inputs.config import Settings, load_settings

__all__ = ["Adapter", "Stored", "adapter_from_env"]


def adapter_from_env(environ: Mapping[str, str] | None = None) -> Adapter:
    """Return the adapter that the environment, or the mapping in its place, asks for."""
    return adapter_for(load_settings(environ))


def adapter_for(settings: Settings) -> Adapter:
    """Return the adapter that the settings ask for. A Fedora that is retired counts as none."""
    if settings.fedora_url and settings.external_files:
        from filestore.inventory.retirement import without_retired_fedora

        settings = without_retired_fedora(settings)
    if settings.external_files and settings.fedora_url:
        from filestore.adapter.linked import LinkedAdapter

        return LinkedAdapter(settings)
    if settings.external_files:
        from filestore.adapter.bags import BagAdapter

        return BagAdapter(settings)
    if settings.fedora_url:
        from filestore.adapter.fedora_only import FedoraAdapter

        return FedoraAdapter(settings)
    raise ConfigurationError(
        "There is nowhere to deposit. Set REPOSITORY_EXTERNAL_FILES=true and REPOSITORY_FILESTORE"
        " to write bags, FEDORA_URL to write to Fedora, or all three for both."
    )
