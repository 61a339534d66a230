// Package looptest follows money round the whole loop, on anvil. Its tests are
// skipped unless GATEWAY_TEST_ANVIL names that binary; npm ci in testdata/anvil
// installs one.
//
// The manager reaches the chain through a proxy, in which a test can change any
// call or its reply. It runs as the built binary where it is killed, and inside
// the test where that needs its clock or its plan.
//
// The contracts are the small ones in testdata. To use the real collector and
// escrow, which are GPL and so not in this repository, set GATEWAY_TEST_CONTRACTS
// to packages/horizon/ignition/deployments/horizon-arbitrumOne/artifacts in a
// checkout of github.com/graphprotocol/contracts. The tests of disputes need the
// real DisputeManager too, which anviltest.EnvDisputeManager names.
package looptest
