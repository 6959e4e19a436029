// An axis is {place(at) -> a share from 0 to 1, ticks(pixels) -> [[at, text]]}.

const SHORTEST_SECONDS = 60;
const TIME_STEPS = [10, 15, 30, 60, 120, 300, 600];
const TICK_PIXELS = 75;
const SPREAD_FOR_LOGARITHM = 8; // beyond this ratio, an even scale would press the median to the floor

export function clock(seconds, withSeconds = true) {
  return new Date(1000 * seconds).toTimeString().slice(0, withSeconds ? 8 : 5);
}

export function timeAxis(first, to) {
  const from = Math.min(first, to - SHORTEST_SECONDS);
  const ticks = (pixels) => {
    const step = TIME_STEPS.find((seconds) => (pixels * seconds) / (to - from) > TICK_PIXELS) ?? TIME_STEPS.at(-1);
    const found = [];
    for (let at = Math.ceil(from / step) * step; at <= to; at += step) found.push([at, clock(at, step < 60)]);
    return found;
  };
  return { place: (at) => (at - from) / (to - from), ticks, caption: clock };
}

// Each further nine of a percentile gets the same room.
const odds = (share) => Math.log(share / (1 - share));
const percentile = (share) => `p${+(100 * share).toFixed(2)}`;
export const SHARE_AXIS = {
  place: (share) => (odds(share) - odds(0.01)) / (odds(0.999) - odds(0.01)),
  ticks: () => [0.01, 0.1, 0.5, 0.9, 0.99, 0.999].map((share) => [share, percentile(share)]),
  caption: percentile,
};

// Round levels that hold every estimate. A far bound runs off the edge instead of flattening the lines.
export function valueAxis(values, units) {
  const least = Math.min(...values);
  const most = Math.max(...values);
  const axis = units.may_be_logarithmic && least > 0 && most > SPREAD_FOR_LOGARITHM * least ? logarithmic : even;
  const { place, levels } = axis(least, most);
  return { place, ticks: () => levels.map((at) => [at, withUnit(at, units)]) };
}

function even(least, most) {
  const low = Math.min(least, 0) / 4; // in quarters, so that the largest numbers do not overflow
  const high = Math.max(most, 0) / 4 || (low ? 0 : 1);
  const power = 10 ** Math.floor(Math.log10(high - low));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= high - low) ?? 10);
  const first = Math.floor((4 * low) / step);
  const last = Math.ceil((4 * high) / step);
  const levels = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
  return { place: (at) => (at / step - first) / (last - first), levels };
}

function logarithmic(least, most) {
  const bottom = Math.log10(least) - 0.15;
  const top = Math.log10(most) + 0.15;
  const stride = Math.ceil((top - bottom) / 5);
  const levels = [];
  for (let power = Math.floor(bottom); power <= top; power += stride) {
    levels.push(...(top - bottom < 2.5 ? [1, 3] : [1]).map((factor) => factor * 10 ** power));
  }
  const place = (at) => (at > 0 ? (Math.log10(at) - bottom) / (top - bottom) : 0);
  return { place, levels: levels.filter((at) => place(at) >= 0 && place(at) <= 1) };
}

// `ladder` lists [power of ten, unit], smallest first.
function withUnit(number, { ladder, suffix }) {
  if (!number) return "0";
  const [power, unit] = ladder.findLast(([step]) => Math.abs(number) >= 0.999 * 10 ** step) ?? ladder[0];
  const scaled = number / 10 ** power;
  const size = Math.abs(scaled);
  const notation = size >= 1e15 || size < 1e-4 ? "scientific" : size >= 1e4 ? "compact" : "standard";
  return `${scaled.toLocaleString("en", { notation, maximumSignificantDigits: 3 })} ${unit}`.trim() + suffix;
}
