"""Playing a schedule with patches, on a service or on devices as it says."""

from fairmesh.chaos.devices.play import DevicePlayer
from fairmesh.chaos.schedules import Schedule
from fairmesh.chaos.services.play import ServicePlayer
from fairmesh.chaos.trials import Trial


def play_with_updates(schedule: Schedule, real: bool = False) -> Trial:
    player = DevicePlayer(schedule) if schedule.on_devices else ServicePlayer(schedule)
    return player.trial(real)
