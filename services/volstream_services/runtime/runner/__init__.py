"""The one runner, which drives any stage from a topic.

    worker    takes each underlying's records in turn through the stage; knows nothing of Kafka's clients
    writer    owns the commit order: outputs, checkpoints and input offsets in one transaction
    restore   rebuilds a partition from its checkpoints, and the records stepped since
    session   one connection to the group, from joining until leaving or the first fault
    run       sessions, one after another, until the service is told to stop

There is one way to recover. After any fault, everything in memory is thrown away and read back from Kafka.
"""
