package auth_test

import (
	"fmt"
	"log"

	"graphgateway/auth"
)

// A key with a cap of one cent pays for two queries at 0.4 cents, but not for a third.
// With a key source, a data directory or Redis, the service also needs Run.
func Example() {
	const key = "0123456789abcdef0123456789abcdef"
	service, err := auth.New(auth.Options{Fixed: []auth.Key{{Key: key, Limits: auth.Limits{MonthlyCap: auth.Dollars(0.01)}}}})
	if err != nil {
		log.Fatal(err)
	}
	fee := auth.Dollars(0.004)
	for range 3 {
		grant, err := service.Authenticate(key, "")
		if err == nil {
			err = grant.Reserve(fee)
		}
		if err != nil {
			fmt.Println(err)
			continue
		}
		grant.Settle(fee, fee)
		fmt.Println("spent", grant.Usage().SpentUSD)
	}
	// Output:
	// spent 0.004
	// spent 0.008
	// spend limit exceeded for this API key
}
