"""Drives a stage until the service is told to stop, whatever becomes of the broker meanwhile."""

from contextlib import ExitStack, nullcontext

import structlog
from kafka.errors import AuthorizationError, FencedInstanceIdError, InvalidSessionTimeoutError, KafkaError

from volstream.errors import VolstreamError
from volstream_services.runtime.clients import BrokerUnavailable
from volstream_services.runtime.runner.instruments import Instruments
from volstream_services.runtime.runner.reference import ReferenceFollower
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.runner.session import Session
from volstream_services.runtime.runner.worker import Worker
from volstream_services.runtime.service import Service, back_off
from volstream_services.runtime.topics import create_topics
from volstream_services.runtime.tuning import settle_heap

log = structlog.get_logger()


def run_stage(service: Service, role: Role) -> None:
    with ReferenceFollower(service) if role.joins_reference else nullcontext() as follower:
        _run_worker(service, role, Worker(service, role, follower))


def _run_worker(service: Service, role: Role, worker: Worker) -> None:
    instruments = Instruments(service, role, worker)
    if role.warm_up:
        log.info("loading kernels; the first start compiles them, which takes a minute or two")
        role.warm_up()
    settle_heap()
    delays, faults = back_off(), 0
    while not service.stop.is_set():
        try:
            if faults:
                create_topics(service.settings)
            with ExitStack() as resources:
                Session(service, role, worker, instruments, resources).run()
        except (AuthorizationError, InvalidSessionTimeoutError) as error:
            raise VolstreamError(f"Kafka refuses group {worker.group} as it is set up: {error}") from None
        except FencedInstanceIdError:
            name = service.settings.instance_id
            raise VolstreamError(
                f"another worker has taken the instance_id {name}: give each its own"
            ) from None
        except Exception as error:  # the client does not wrap all of its failures in KafkaError
            expected = isinstance(error, KafkaError | BrokerUnavailable)
            if isinstance(error, VolstreamError) and not expected:
                raise
            if service.ready:
                delays = back_off()
            service.ready, delay, faults = False, next(delays), faults + 1
            worker.hold([])
            service.metrics.reconnects.inc()
            trace = {} if expected else {"exc_info": True}
            log.warning("starting again from the last commit", cause=str(error), retry_seconds=delay, **trace)
            service.stop.wait(delay)
