// Small stand-ins for the token, escrow and collector: the methods that the
// manager and an indexer call, under the same ABI. For tests only; anyone may mint.
//
// After a change, rebuild the .bin files with npm's solc package:
//   solcjs --bin --optimize Payments.sol
pragma solidity ^0.8.20;

// Token also stands in for the staking and payments contracts, which the real
// collector and escrow call.
contract Token {
    mapping(address => uint256) public balanceOf;
    mapping(address => mapping(address => uint256)) public allowance;

    function setBalance(address owner, uint256 amount) external {
        balanceOf[owner] = amount;
    }

    function approve(address spender, uint256 amount) external returns (bool) {
        allowance[msg.sender][spender] = amount;
        return true;
    }

    function transfer(address to, uint256 amount) external returns (bool) {
        return move(msg.sender, to, amount);
    }

    function transferFrom(address from, address to, uint256 amount) external returns (bool) {
        allowance[from][msg.sender] -= amount;
        return move(from, to, amount);
    }

    function getProviderTokensAvailable(address, address) external pure returns (uint256) {
        return 1;
    }

    function collect(uint8, address receiver, uint256 amount, address, uint256, address) external {
        move(msg.sender, receiver, amount);
    }

    function move(address from, address to, uint256 amount) private returns (bool) {
        balanceOf[from] -= amount;
        balanceOf[to] += amount;
        return true;
    }
}

contract Escrow {
    struct Account {
        uint256 held;
        uint256 thawing;
        uint256 thawedAt;
    }

    Token private immutable token;
    uint256 private immutable thawSeconds;
    // By payer, collector and receiver.
    mapping(address => mapping(address => mapping(address => Account))) public escrowAccounts;

    constructor(Token token_, uint256 thawSeconds_) {
        token = token_;
        thawSeconds = thawSeconds_;
    }

    function multicall(bytes[] calldata calls) external returns (bytes[] memory results) {
        results = new bytes[](calls.length);
        for (uint256 i; i < calls.length; i++) {
            bool ok;
            (ok, results[i]) = address(this).delegatecall(calls[i]);
            require(ok, "a call failed");
        }
    }

    function deposit(address collector, address receiver, uint256 amount) external {
        token.transferFrom(msg.sender, address(this), amount);
        escrowAccounts[msg.sender][collector][receiver].held += amount;
    }

    function getBalance(address payer, address collector, address receiver) external view returns (uint256) {
        Account storage a = escrowAccounts[payer][collector][receiver];
        return a.held - a.thawing;
    }

    function thaw(address collector, address receiver, uint256 amount) external {
        Account storage a = escrowAccounts[msg.sender][collector][receiver];
        require(amount > 0 && amount <= a.held, "bad amount");
        (a.thawing, a.thawedAt) = (amount, block.timestamp + thawSeconds);
    }

    function cancelThaw(address collector, address receiver) public {
        Account storage a = escrowAccounts[msg.sender][collector][receiver];
        require(a.thawing > 0, "not thawing");
        (a.thawing, a.thawedAt) = (0, 0);
    }

    function withdraw(address collector, address receiver) external {
        Account storage a = escrowAccounts[msg.sender][collector][receiver];
        require(block.timestamp > a.thawedAt, "still thawing");
        a.held -= a.thawing;
        token.transfer(msg.sender, a.thawing);
        cancelThaw(collector, receiver);
    }

    // Only a collector's own accounts are within its reach.
    function payOut(address payer, address receiver, uint256 amount) external {
        Account storage a = escrowAccounts[payer][msg.sender][receiver];
        a.held -= amount;
        if (a.thawing > a.held) a.thawing = a.held;
        token.transfer(receiver, amount);
    }
}

contract Collector {
    struct Voucher {
        bytes32 collection;
        address payer;
        address provider;
        address service;
        uint64 timestampNs;
        uint128 value;
        bytes metadata;
    }

    struct Signed {
        Voucher voucher;
        bytes signature;
    }

    Escrow private immutable escrow;
    mapping(address => address) private payerOf;
    // By data service, collection, receiver and payer.
    mapping(address => mapping(bytes32 => mapping(address => mapping(address => uint256)))) public tokensCollected;

    constructor(Escrow escrow_) {
        escrow = escrow_;
    }

    function authorizations(address signer) external view returns (address, uint256, bool) {
        return (payerOf[signer], 0, false);
    }

    function isAuthorized(address payer, address signer) public view returns (bool) {
        return payer != address(0) && payerOf[signer] == payer;
    }

    function authorizeSigner(address signer, uint256 deadline, bytes calldata proof) external {
        bytes32 consent = keccak256(abi.encodePacked(block.chainid, this, "authorizeSignerProof", deadline, msg.sender));
        require(signerOf(keccak256(abi.encodePacked("\x19Ethereum Signed Message:\n32", consent)), proof) == signer, "bad proof");
        require(block.timestamp < deadline && payerOf[signer] == address(0), "too late");
        payerOf[signer] = msg.sender;
    }

    function recoverRAVSigner(Signed memory signed) public view returns (address) {
        Voucher memory v = signed.voucher;
        bytes32 domain = keccak256(abi.encode(
            keccak256("EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"),
            keccak256("GraphTallyCollector"), keccak256("1"), block.chainid, this));
        bytes32 message = keccak256(abi.encode(
            keccak256("ReceiptAggregateVoucher(bytes32 collectionId,address payer,address serviceProvider,"
                "address dataService,uint64 timestampNs,uint128 valueAggregate,bytes metadata)"),
            v.collection, v.payer, v.provider, v.service, v.timestampNs, v.value, keccak256(v.metadata)));
        return signerOf(keccak256(abi.encodePacked(hex"1901", domain, message)), signed.signature);
    }

    function collect(uint8, bytes calldata data) external returns (uint256 due) {
        Signed memory signed = abi.decode(data, (Signed));
        Voucher memory v = signed.voucher;
        require(msg.sender == v.service && isAuthorized(v.payer, recoverRAVSigner(signed)), "not allowed");
        due = v.value - tokensCollected[v.service][v.collection][v.provider][v.payer];
        tokensCollected[v.service][v.collection][v.provider][v.payer] = v.value;
        escrow.payOut(v.payer, v.provider, due);
    }

    function signerOf(bytes32 digest, bytes memory signature) private pure returns (address) {
        (bytes32 r, bytes32 s) = abi.decode(signature, (bytes32, bytes32));
        return ecrecover(digest, uint8(signature[64]), r, s);
    }
}
