package graph_test

import (
	"fmt"

	"graphgateway/graph"
)

// A deployment has two spellings, and an amount is whole wei.
func Example() {
	id, err := graph.ParseDeploymentID("0x7d5a99f603f231d53a4f39d1521f98d2e8bb279cf29bebfd0687dc98458e7f89")
	fmt.Println(id, err)

	fee := graph.NewWei(4e14).Div(3)
	fmt.Println(fee, fee.Mul(3))
	// Output:
	// QmWmyoMoctfbAaiEs2G46gpeUmhqFRDW6KWo64y5r581Vz <nil>
	// 133333333333333 399999999999999
}
