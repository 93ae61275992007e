-- wrk's script for browsers' requests. Arguments: NAME=VALUE, as clients.py gives them.
-- Each request has ten headers in one of a thousand orders, and a Cookie and Referer that no other has.

local ORDERS = 1009
local given, kinds, heads, n = {}, {}, {}, 0

local function shuffled()
    local lines = {
        "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
        "Accept: image/avif,image/webp,image/png,image/svg+xml,image/*;q=0.8,*/*;q=0.5",
        "Accept-Language: en-US,en;q=0.5",
        "Accept-Encoding: gzip, deflate, br, zstd",
        "Referer: https://site.test/articles/@",
        "Cookie: theme=dark; visitor=5f2b8c1e9d@; consent=1",
        "Sec-Fetch-Dest: image",
        "Sec-Fetch-Mode: no-cors",
        "Sec-Fetch-Site: same-origin",
    }
    for i = #lines, 2, -1 do
        local j = math.random(i)
        lines[i], lines[j] = lines[j], lines[i]
    end
    local head = " HTTP/1.1\r\nHost: " .. wrk.headers["Host"] .. "\r\n" .. table.concat(lines, "\r\n") .. "\r\n"
    return { head:match("^(.-)@(.-)@(.*)$") }
end

function init(arguments)
    for _, argument in ipairs(arguments) do
        local name, value = argument:match("^(%a+)=(.*)$")
        if name == "kind" then
            local prefix, objects, extra = value:match("^(%S+) (%d+) (.*)$")
            extra = extra == "" and "\r\n" or extra .. "\r\n\r\n"
            kinds[#kinds + 1] = { line = "GET " .. prefix, objects = tonumber(objects), extra = extra }
        elseif name then
            given[name] = tonumber(value)
        end
    end
    n = given.start
    math.randomseed(n % 2 ^ 31)
    for i = 0, ORDERS - 1 do heads[i] = shuffled() end
end

function request()
    n = n + 1
    local kind, head, own = kinds[math.random(#kinds)], heads[n % ORDERS], string.format("%d", n)
    local object = kind.objects == 0 and own or string.format("%d", math.random(kind.objects) - 1)
    return kind.line .. object .. head[1] .. own .. head[2] .. own .. head[3] .. kind.extra
end

-- wrk paces its connections if the script has this function at all.
local pause = tonumber(os.getenv("MEAN_PAUSE_MS") or "")
if pause then
    function delay() return math.floor(0.5 - pause * math.log(1 - math.random())) end
end

function done(summary, latency)
    print(string.format("totals %d %d %d %d %d",
        summary.requests, summary.bytes, summary.duration, latency:percentile(99), latency.max))
end
