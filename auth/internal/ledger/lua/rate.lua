-- Adds a replica's queries to a shared meter. All times are microseconds.
--
-- KEYS: the moment, by this server's clock, when the meter is full again
-- ARGV: the queries' costs, and how long ago the first of them was admitted
-- Returns: how far that moment now lies ahead
local time = redis.call('TIME')
local now = tonumber(time[1]) * 1000000 + tonumber(time[2])
local full_at = math.max(tonumber(redis.call('GET', KEYS[1]) or 0) or 0, now - tonumber(ARGV[2])) + tonumber(ARGV[1])
local ahead = math.max(0, full_at - now)
redis.call('SET', KEYS[1], string.format('%.0f', full_at), 'PX', string.format('%.0f', ahead / 1000 + 2000))
return string.format('%.0f', ahead)
