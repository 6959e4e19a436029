"""Ways that send what a real library encodes, every 10 s. Nothing is exported: the messages are only measured.

DDSketch and OTLP have no top items, so they get the remembering timer's. Their messages are compressed, and the
transport that would carry them, such as HTTP or gRPC, is not counted.
"""

import math
from collections.abc import Callable
from statistics import mode

import datasketches
import numpy as np
from ddsketch import DDSketch
from ddsketch.pb.proto import DDSketchProto
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.sdk.metrics import Histogram, MeterProvider
from opentelemetry.sdk.metrics.export import AggregationTemporality, InMemoryMetricReader
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation
from opentelemetry.sdk.resources import Resource

from ..harness import Floats
from ..workloads import Events, Workload
from .outcome import SHARES, Cost, Outcome, probes
from .timers import PRECISION, Connection, deflated, flushes, timed_answers, to_precision

PERIOD = 10

_MOST_VALUES = 300_000  # these two libraries take values one by one, so a long run encodes only some of its flushes
_KLL_K, _FREQUENT_LOG = 269, 9  # the smallest sketches whose stated errors are within 0.01


def _sampled_cost(workload: Workload, encode: Callable[[Floats], bytes]) -> Cost:
    sent = []
    for site in range(len(workload.played)):
        connection = Connection(workload)
        for time, events in flushes(workload, site, PERIOD):
            top = connection.top_bytes(events.items)
            if time >= workload.window:
                sent.append((events.values, top))
    sample = sent[:: math.ceil(sum(len(values) for values, _ in sent) / _MOST_VALUES)]
    cost = Cost()
    for values, top in sample:
        cost.write(deflated(encode(values)) + top)
    return cost.times(len(sent) / len(sample)).for_all(workload)


def ddsketch(workload: Workload) -> Outcome:
    def encode(values: Floats) -> bytes:
        sketch = DDSketch(PRECISION)
        for value in values.tolist():
            sketch.add(value)
        return DDSketchProto.to_proto(sketch).SerializeToString()

    return Outcome(_sampled_cost(workload, encode), timed_answers(workload, PERIOD, to_precision))


def otlp(workload: Workload) -> Outcome:
    """Exponential histograms of the SDK's default size, as deltas, with an empty resource. No value may be negative."""
    reader = InMemoryMetricReader(
        {Histogram: AggregationTemporality.DELTA}, {Histogram: ExponentialBucketHistogramAggregation()}
    )
    provider = MeterProvider([reader], Resource.get_empty(), shutdown_on_exit=False)
    histogram = provider.get_meter("app").create_histogram("latency")
    scales = []

    def encode(values: Floats) -> bytes:
        for value in values.tolist():
            histogram.record(value)
        request = encode_metrics(reader.get_metrics_data())
        (metric,) = request.resource_metrics[0].scope_metrics[0].metrics
        scales.append(metric.exponential_histogram.data_points[0].scale)
        return request.SerializeToString()

    def to_usual_scale(values: Floats) -> Floats:
        per_doubling = 2.0 ** mode(scales)
        with np.errstate(divide="ignore"):  # zero stays zero
            return 2 ** ((np.ceil(np.log2(values) * per_doubling) - 0.5) / per_doubling)

    cost = _sampled_cost(workload, encode)
    return Outcome(cost, timed_answers(workload, PERIOD, to_usual_scale))


def apache_datasketches(workload: Workload) -> Outcome:
    """Frequent strings and single-precision KLL, compressed. It takes a workload without a window."""
    cost = Cost()
    arrivals = []
    for site in range(len(workload.played)):
        for time, events in flushes(workload, site, PERIOD):
            items, values = _sketches_of(workload, events)
            cost.write(deflated(items.serialize() + values.serialize()))
            arrivals.append((time, values))
    arrivals.sort(key=lambda arrival: -arrival[0])
    merged = datasketches.kll_floats_sketch(_KLL_K)
    quantiles = []
    for now in probes(workload):
        while arrivals and arrivals[-1][0] <= now:
            merged.merge(arrivals.pop()[1])
        quantiles.append(merged.get_quantiles(SHARES))
    return Outcome(cost.for_all(workload), np.array(quantiles))


def _sketches_of(workload: Workload, events: Events) -> tuple:
    items = datasketches.frequent_strings_sketch(_FREQUENT_LOG)
    for item in events.items.tolist():
        items.update(workload.spell(item))
    values = datasketches.kll_floats_sketch(_KLL_K)
    values.update(events.values.astype(np.float32))
    return items, values
