"""The calibrator as the runner sees it."""

from dataclasses import replace

from volstream.messages.keys import key_suffix
from volstream.messages.snapshots import looks_like_snapshot
from volstream_services.calibrator.ending import Endings
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.calibrator.state import CalibratorState
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.stage import Topic


def calibrator_group(model: str) -> str:
    return f"calibrate.{model}"


def calibrator_role(stage: CalibratorStage, economy: bool = False) -> Role:
    model = stage.settings.model
    endings = Endings(model)
    role = Role(
        stage,
        group=calibrator_group(model),
        source=Topic.SNAPSHOTS,
        product="surface",
        step_name="fit",
        chore=stage.chore,
        key_suffix=key_suffix(model),
        is_whole=looks_like_snapshot,
        warm_up=stage.warm_up,
        retire=endings.retire,
        hand_over=endings.hand_over,
        legacies=endings.legacies,
        watch=_standing,
        seat=Topic.SNAPSHOTS,
    )
    if not economy:
        return role
    return replace(
        role,
        source=Topic.CHANGES,
        is_whole=None,
        pass_over=stage.economy.pass_over,
        warm_up=stage.warm_up_economy,
        save_seconds=60,
        replay_seconds=6,
    )


def _standing(state: CalibratorState, _: float) -> dict[str, float]:
    """Of the surface that stands, however long ago it was fitted."""
    if state.surface is None or (coverage := state.surface.coverage) is None:
        return {}
    gauges: dict[str, float] = {"trusted": None in coverage.distrust}
    if ages := [each for each in coverage.quote_age_seconds if each is not None]:
        gauges |= {"oldest_expiry_age_seconds": max(ages), "freshest_expiry_age_seconds": min(ages)}
    return gauges
