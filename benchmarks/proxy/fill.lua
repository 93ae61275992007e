-- wrk's script for filling a cache. Arguments: PREFIX START.
-- New objects, numbered from START, with an earlier one as every fourth.

local prefix, n

function init(arguments) prefix, n = arguments[1], tonumber(arguments[2]) end

function request()
    n = n + 1
    return wrk.format("GET", prefix .. (n % 4 == 0 and math.floor(n * math.random() ^ 3) or n))
end

function done(summary, latency)
    print(string.format("totals %d %d %d %d %d",
        summary.requests, summary.bytes, summary.duration, latency:percentile(99), latency.max))
end
