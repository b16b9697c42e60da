package scala.collection.mutable;

public class ArrayBuffer<A> implements Buffer<A> {}
