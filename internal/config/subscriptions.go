package config

import "time"

// SubscriptionLimits bound subscriptions. Their keys are under limits.
type SubscriptionLimits struct {
	Max, MaxPerKey int
	MaxBytes       int64
	Interval       time.Duration
}

func (l *SubscriptionLimits) read(o *object) {
	l.Max = o.get("max_subscriptions").count(20_000)
	l.MaxPerKey = o.get("max_subscriptions_per_key").count(10_000)
	l.MaxBytes = int64(o.get("max_subscription_bytes").count(256 << 20))
	l.Interval = o.get("subscription_interval_seconds").seconds(time.Second)
}
