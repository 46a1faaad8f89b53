"""The side that runs sagas. A worker claims many, and has one `Run` for each.

worker           claims sagas under a lease, and takes over those of workers that have died
run              drives one saga: takes its locks, waits out backoffs, and starts each attempt
attempt          one attempt at a step or a compensation, with its timeout and transaction
interrupts       cuts an attempt or a wait short, on a cancellation or at the deadline
claimed_record   reads and writes one saga's record, fenced by the worker's claim
resources        what a worker's runs share: capacity, threads and circuit breakers
"""
