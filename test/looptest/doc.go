// Package looptest follows money round the whole loop, on go-ethereum's simulated
// chain. Only its tests import that chain, which takes minutes to compile and
// must stay out of the binary.
//
// The contracts are the small ones in testdata. To use the real collector and
// escrow, which are GPL and so not in this repository, set GATEWAY_TEST_CONTRACTS
// to packages/horizon/ignition/deployments/horizon-arbitrumOne/artifacts in a
// checkout of github.com/graphprotocol/contracts.
package looptest
