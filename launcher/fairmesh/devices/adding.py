"""Writing the file of one more device, for a deployment that may be running."""

from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from fairmesh.devices.formats import AuthorityFile
from fairmesh.devices.split import AUTHORITY_NAME, empty_file, list_devices, path_for, write_private
from fairmesh.errors import InputError, errors_in, quote, suggest
from fairmesh.files import PathLike
from fairmesh.remote.hosts import Host


def add_device(folder: PathLike, host: Host, near: Sequence[str] = ()) -> Path:
    """It starts with no agent. It knows the devices that are `near`, or else all of them."""
    path = Path(folder) / AUTHORITY_NAME
    with errors_in(folder):
        if not path.is_file():
            raise InputError(
                f"holds no {AUTHORITY_NAME}. Name the folder that split wrote. Release 0.1.0 kept "
                "no such file, so its deployments must be split again."
            )
    authority = AuthorityFile.load(path)
    by_name = {device.device: device for device in authority.devices}
    with errors_in(path):
        if host.name in by_name:
            raise InputError(f"there is a device {quote(host.name)} already. Choose another name.")
        for name in near:
            if name not in by_name:
                raise InputError(f"there is no device {quote(name)}. {suggest(name, by_name)}")
        (device,) = list_devices([host], authority.devices)
        contacts = [by_name[name] for name in dict.fromkeys(near or by_name)]
        file = replace(empty_file(authority, device), contacts=contacts)
    # First, so that no failure can lead to two devices with one id.
    write_private(path, replace(authority, devices=[*authority.devices, device]))
    target = path_for(file, folder, {each.stem.lower() for each in Path(folder).glob("*.json")})
    write_private(target, file)
    return target
