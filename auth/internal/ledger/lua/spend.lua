-- Merges a replica's tallies for one key and month, and renews its lease.
-- Running it twice has the effect of running it once.
--
-- KEYS: tallies (process -> "spent queries", and their sum under "total"),
--       leases  (process -> "amount expiry"),
--       cap     (the lowest that a replica has named lately)
-- ARGV: process, cap, spend known to the replica, reserved, wanted, lease ms,
--       retention s, whether to return every tally, then (process, spent, queries)...
-- Returns: total spent, total queries, leased, leased to others, lowest cap,
--          then (process, spent, queries)...
local me, cap, known = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local reserved, wanted, lease_ms = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])

local function whole(n) return string.format('%.0f', n) end
local function read(key, field)
  local a, b = string.match(redis.call('HGET', key, field) or '', '^(%d+) (%d+)$')
  return tonumber(a or 0), tonumber(b or 0)
end
local function write(key, field, a, b) redis.call('HSET', key, field, whole(a) .. ' ' .. whole(b)) end

local time = redis.call('TIME')
local now = tonumber(time[1]) * 1000 + math.floor(tonumber(time[2]) / 1000)

local spent, queries = read(KEYS[1], 'total')
for i = 9, #ARGV, 3 do
  local had_spent, had_queries = read(KEYS[1], ARGV[i])
  local more_spent = math.max(0, tonumber(ARGV[i + 1]) - had_spent)
  local more_queries = math.max(0, tonumber(ARGV[i + 2]) - had_queries)
  if more_spent > 0 or more_queries > 0 then
    spent, queries = spent + more_spent, queries + more_queries
    write(KEYS[1], ARGV[i], had_spent + more_spent, had_queries + more_queries)
    write(KEYS[1], 'total', spent, queries)
    redis.call('EXPIRE', KEYS[1], ARGV[7])
  end
end

local elsewhere, reported = 0, {}
for _, process in ipairs(redis.call('HKEYS', KEYS[2])) do
  local amount, expiry = read(KEYS[2], process)
  if expiry <= now then
    redis.call('HDEL', KEYS[2], process)
  elseif process ~= me then
    elsewhere = elsewhere + amount
    table.insert(reported, process)
  end
end
local leased = math.max(reserved, math.min(wanted, cap - math.max(spent, known) - elsewhere))
write(KEYS[2], me, leased, now + lease_ms)
redis.call('PEXPIRE', KEYS[2], ARGV[6])

local lowest = tonumber(redis.call('GET', KEYS[3]) or cap)
if cap > 0 and cap <= lowest then
  lowest = cap
  redis.call('SET', KEYS[3], whole(cap), 'PX', ARGV[6])
end

if ARGV[8] == '1' then reported = redis.call('HKEYS', KEYS[1]) end
local reply = {whole(spent), whole(queries), whole(leased), whole(elsewhere), whole(lowest)}
for _, process in ipairs(reported) do
  if process ~= 'total' and process ~= me then
    local its_spent, its_queries = read(KEYS[1], process)
    table.insert(reply, process)
    table.insert(reply, whole(its_spent))
    table.insert(reply, whole(its_queries))
  end
end
return reply
