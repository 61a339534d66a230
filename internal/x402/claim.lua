-- Takes a claim. KEYS: the claim, a string; the payer's unpaid nonces, a sorted
-- set scored by when each stops counting, in milliseconds of Redis's clock.
-- ARGV: nonce, milliseconds to keep the claim, milliseconds to count it, the limit.
if redis.call('EXISTS', KEYS[1]) == 1 then
  return 'replayed'
end
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', now)
if redis.call('ZCARD', KEYS[2]) >= tonumber(ARGV[4]) then
  return 'unpaid'
end
redis.call('SET', KEYS[1], '1', 'PX', ARGV[2])
redis.call('ZADD', KEYS[2], now + ARGV[3], ARGV[1])
redis.call('PEXPIRE', KEYS[2], ARGV[3])
return 'taken'
