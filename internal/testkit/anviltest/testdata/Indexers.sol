// A stand-in for the SubgraphService and the staking contract: the views that the
// DisputeManager calls to create a dispute. For tests only; anyone may set anything.
//
// After a change, rebuild the .bin file with npm's solc package:
//   solcjs --bin --optimize Indexers.sol
pragma solidity ^0.8.20;

// Each view returns the words of a struct, of which only the first ones are read.
contract Indexers {
    mapping(address => uint256[9]) private allocations;
    mapping(address => uint256[10]) private provisions;

    function allocate(address allocation, address indexer, bytes32 deployment) external {
        allocations[allocation][0] = uint160(indexer);
        allocations[allocation][1] = uint256(deployment);
    }

    function setStake(address indexer, uint256 tokens) external {
        provisions[indexer][0] = tokens;
    }

    function getAllocation(address allocation) external view returns (uint256[9] memory) {
        return allocations[allocation];
    }

    function getProvision(address indexer, address) external view returns (uint256[10] memory) {
        return provisions[indexer];
    }

    function getDelegationPool(address, address) external pure returns (uint256[5] memory none) {}
}
