"""Durable sagas, written on the client as an application would. docs/sagas.md is their manual.

definition     what users write: a saga, its steps and their compensations
record         what is stored of one saga, and where
course         how a record moves on: the rules, with no I/O
run            drives one saga: stores a transition, acts on it, stores the next
worker         claims sagas, and takes over those of workers that have died
shop           what a worker shares among its runs
claims         the queue of sagas that wait, and who has which
locks          named resources that a saga holds until it ends
breaker        spares a service that is down
operations     starting, reading and cancelling, and what operators do
waiting        for a saga to end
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
