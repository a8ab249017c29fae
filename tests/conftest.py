import os

# Test workers share the cores, so each keeps to one thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["tests.support.kafka", "tests.support.webhooks"]
