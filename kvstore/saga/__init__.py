"""Durable sagas, written on the client as an application would. docs/sagas.md is their manual.

definition     what users write: a saga, its steps and their compensations
record         what is stored of one saga, and where
transitions    how a record changes as attempts begin, succeed and fail
compensation   when a saga is compensated, and which step is undone next
worker/        claims sagas and runs them
claims         the queue of sagas that wait for a worker, and which worker has which
locks          named resources that a saga holds until it ends
breaker        a circuit breaker, to spare a service that is down
operations     starting, reading and cancelling, and what operators do
waiters        waiting for a saga to end
diagnosis      what a saga that has not ended is waiting for
choreography   the other style: handlers on topics
testing        failures and crashes at each step of a user's saga
"""

from kvstore.saga.breaker import Breaker
from kvstore.saga.choreography import Choreography, Event, Reaction, flow
from kvstore.saga.definition import Context, FinalFailure, Saga
from kvstore.saga.locks import holder_of
from kvstore.saga.record import DEAD_TOPIC, Record, State
from kvstore.saga.worker.worker import Worker

__all__ = [
    "DEAD_TOPIC",
    "Breaker",
    "Choreography",
    "Context",
    "Event",
    "FinalFailure",
    "Reaction",
    "Record",
    "Saga",
    "State",
    "Worker",
    "flow",
    "holder_of",
]
